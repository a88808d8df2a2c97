import { type Logger, pino } from 'pino';
import type { Link } from '../link/interface.js';
import type { ServiceOptions } from './options.js';

export function openLog({ log, logLevel = 'info' }: ServiceOptions): Logger {
  return pino(
    {
      level: log ? logLevel : 'silent',
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    log ?? { write: () => undefined },
  );
}

/** Logs what happens to a link, until the returned function is called. */
export function logLink(log: Logger, link: Link): () => void {
  return link.on('state', ({ from: stateFrom, to: stateTo, scopeId, problem }) => {
    const { tenantDid, remoteEndpoint } = link.status;
    log.info({ tenantDid, remoteEndpoint, scopeId, stateFrom, stateTo, errorCode: problem?.code }, 'link state');
  });
}
