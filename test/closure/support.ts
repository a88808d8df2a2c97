import { systemClock } from '../../src/base/clock.js';
import { rootOf } from '../../src/replica/digests/digests.js';
import { positionIn } from '../../src/wire/server/cursors.js';
import { alice, configure, write } from '../support/cast.js';
import { allMessages } from '../support/tenant.js';
import { eventually as repeated } from '../support/eventually.js';

/** A link that is in sync compares again after this long, at the soonest. */
const COMPARISON_MS = 30_000;

/** Back-off passes a hundred times faster. The periodic comparison does not, so nothing in a test can lean on it. */
export const hastyClock = {
  ...systemClock,
  after: (delayMs, action, options?) =>
    systemClock.after(delayMs < COMPARISON_MS && !options?.background ? delayMs / 100 : delayMs, action, options),
};

/** Timers run only when the test says so. */
export function manualClock() {
  const timers = new Set();
  const clock = {
    aheadMs: 0,
    now: () => Date.now() + clock.aheadMs,
    after(delayMs, action, options?) {
      const timer = { delayMs, action };
      if (!options?.background) timers.add(timer);
      return () => timers.delete(timer);
    },
    /** The delay of the timer that is due first. */
    next: () => Math.min(...[...timers].map(({ delayMs }) => delayMs)),
    fire() {
      const timer = [...timers].find(({ delayMs }) => delayMs === clock.next());
      timers.delete(timer);
      timer.action();
    },
  };
  return clock;
}

export const eventually = (check) => repeated(check, 2);

export const cids = (items) => items.map(({ cid }) => cid).sort();
export const heldCids = async ({ tenant }) => cids(await allMessages(tenant));

export async function rootsOf(view, options?) {
  const { root, control } = await view.digests(options);
  return { root: await rootOf({ tree: root }), control: await rootOf({ tree: control }) };
}

/** Resolves once the link's stream has brought all that the source's log has now. */
export function streamed(link, source) {
  const { position } = source.tenant.log;
  return eventually(() => {
    const { pull } = link.status;
    const token = pull.contiguousAppliedToken;
    if (!token || positionIn(source.tenant, token) !== position)
      throw new Error(`${JSON.stringify(pull)} at ${position}`);
  });
}

export const KEYS = 'https://identity.foundation/protocols/key-delivery';

export const keyDelivery = (protocol = KEYS) =>
  configure(alice, 0, { protocol, published: false, types: { contextKey: {} }, structure: { contextKey: {} } });

export const contextKey = (at, { message }, recipient, options = {}) =>
  write(alice, at, 'contextKey', {
    protocol: KEYS,
    recipient: recipient.did,
    tags: { protocol: message.descriptor.protocol, contextId: message.contextId },
    ...options,
  });

/** The `encryption` field in Enbox's form. A replica carries it and never opens it, so the bytes need not be real. */
export const encryptedBy = (derivationScheme) => ({
  protected: 'e30',
  iv: 'aXY',
  tag: 'dGFn',
  recipients: [
    {
      header: { kid: `${alice.did}#enc`, epk: { kty: 'OKP', crv: 'X25519', x: 'A'.repeat(43) }, derivationScheme },
      encrypted_key: 'a2V5',
    },
  ],
});
