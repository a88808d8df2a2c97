import { type Level, type Logger, pino } from 'pino';

type LogOptions = { readonly log?: { write(line: string): unknown }; readonly logLevel?: Level | 'silent' };

/** A server's log, as one JSON object a line. Without `log` it is silent. */
export function openLog({ log, logLevel = 'info' }: LogOptions): Logger {
  return pino(
    {
      level: log ? logLevel : 'silent',
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    log ?? { write: () => undefined },
  );
}
