import { extras } from '#api/platform';
import { sessionWithUnknownServer } from '../../bridge/detect.js';
import { Session, type SessionParts } from '../../link/session.js';

/** The remote's `/info` decides at each connection which kind it is, and the ledger remembers. */
export function sessionWithAnyServer(parts: SessionParts): Session {
  if (!parts.ledger.record.lists) return sessionWithUnknownServer(parts);
  return extras.loaded?.sessionWithListServer(parts) ?? new LoadingSession(parts);
}

/** Stands in until the bridge has loaded, so that the link retries a failure as it does any other. */
class LoadingSession extends Session {
  constructor(private readonly parts: SessionParts) {
    super(parts);
  }

  override async catchUp(): Promise<never> {
    await extras.load('sync with an older server', this.signal);
    // This closes the session, so nobody hears of how the call ends.
    this.parts.redial();
    throw this.signal.reason;
  }

  override check(): Promise<never> {
    return this.catchUp();
  }
}
