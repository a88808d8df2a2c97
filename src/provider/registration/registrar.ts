import { createHash } from 'node:crypto';
import { ReplicaError } from '../../base/error.js';
import * as is from '../../base/shape.js';
import { rateLimited } from '../../net/rate-limit.js';
import { succeeds } from '../../store/errors.js';
import { JsonTable } from '../../store/table.js';
import { StoreTable } from '../../store/tables.js';
import { checkTenant } from '../options.js';
import type { PartContext } from '../part.js';
import { ownIdentity } from '../tenants/admin.js';
import { ProofOfWork } from './proof-of-work.js';
import { DEFAULT_BITS, DEFAULT_PER_MINUTE, type RegistrationSettings } from './settings.js';

/** The minute of the latest sign-up, and how many it has had. */
const TALLY = new JsonTable<{ minute?: number; count?: number }>(StoreTable.registrations);
const MINUTE_MS = 60_000;

/** Signs DIDs up. A request is unsigned, so it can only ever add a tenant that the operator has not decided against. */
export class Registrar {
  readonly terms: Buffer;
  readonly #termsHash: string;
  readonly #work: ProofOfWork;

  constructor(
    private readonly context: PartContext,
    private readonly settings: RegistrationSettings,
  ) {
    // Clients hash the text as `fetch` decodes it, which drops a byte order mark.
    this.terms = Buffer.from(settings.termsOfService.replace(/^\ufeff+/, ''));
    this.#termsHash = createHash('sha256').update(this.terms).digest('hex');
    this.#work = new ProofOfWork(context.host.services.storeId, settings.bits ?? DEFAULT_BITS);
  }

  challenge(): object {
    return this.#work.challenge(this.context.clock.now());
  }

  /** Signs a DID up. A replay changes nothing, since the proof of work is for one DID and these terms. */
  async register(request: unknown): Promise<void> {
    const { clock, tenants, identity, log } = this.context;
    if (!is.hasShape(registration, request)) throw malformedRegistration();
    const { did, termsOfServiceHash } = request.registrationData;
    checkTenant(did);
    if (termsOfServiceHash !== this.#termsHash) {
      const cause = 'Those are not the present terms of service: fetch them again.';
      throw new ReplicaError('RegistrationManagerInvalidOrOutdatedTermsOfServiceHash', cause, { status: 400 });
    }
    this.#work.check(request.proofOfWork, JSON.stringify(request.registrationData), clock.now());
    if (did === identity.did) throw ownIdentity(did);

    const before = await tenants.entryOf(did);
    if (before && before.state !== 'active') throw barred();
    // No entry is stored for a tenant that the flags host, since an entry would override those flags.
    if (before && (before.changedAt === undefined || before.termsOfServiceHash === termsOfServiceHash)) return;
    await this.#count();
    if ((await tenants.decide(did, { termsOfServiceHash })).state !== 'active') throw barred();
    log.info({ tenantDid: did, termsOfServiceHash }, 'tenant signed up');
  }

  /** Counts a sign-up, and throws over this minute's limit. A process whose clock lags counts in the others' minute. */
  async #count(): Promise<void> {
    const { store, cluster, clock } = this.context.host.services;
    const { perMinute = DEFAULT_PER_MINUTE } = this.settings;
    for (;;) {
      const [row] = await store.get([TALLY.prefix]);
      const stored = TALLY.decode(row) ?? {};
      const now = Math.floor(clock.now() / MINUTE_MS);
      const { minute = now, count = 0 } = stored.minute === now || stored.minute === now + 1 ? stored : {};
      if (count >= perMinute) {
        const cause = `Over the limit of ${perMinute} sign-ups a minute: send the same request again later.`;
        throw rateLimited(cause, (minute + 1) * MINUTE_MS - clock.now());
      }
      const next = TALLY.row('', { minute, count: count + 1 });
      if (await succeeds(cluster.writeIf([[TALLY.prefix, row]], [next]))) return;
    }
  }
}

const barred = (): ReplicaError =>
  new ReplicaError('RegistrationRefused', 'Only the operator can add this DID here.', { status: 403 });

export function malformedRegistration(cause?: unknown): ReplicaError {
  const shape = '{ registrationData: { did, termsOfServiceHash }, proofOfWork: { challengeNonce, responseNonce } }';
  return new ReplicaError('RegistrationInvalid', `The body must be small JSON: ${shape}.`, { status: 400, cause });
}

const registration = is.object({
  // Only text: nested values would let a small body overflow the stack as it is written out again.
  registrationData: is.object({ did: is.text, termsOfServiceHash: is.text }, {}, () => is.text),
  proofOfWork: is.object({ challengeNonce: is.text, responseNonce: is.text }),
});
