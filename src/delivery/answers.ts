/** A provider's side of the delivery methods: checks each call, and hands it on. */
import { quote, ReplicaError } from '../base/error.js';
import type { JsonObject } from '../base/json.js';
import { slices } from '../base/lists.js';
import type { Shape } from '../message/shape.js';
import type { Tenant } from '../replica/tenant.js';
import { OK } from '../wire/dwn/reply.js';
import { parseEntries } from '../wire/protocol.js';
import { refuseReplay } from '../wire/signed-call.js';
import type { Coordinator } from './coordinator.js';
import type { Downloads } from './downloads.js';
import type { Intake, Tenants } from './intake.js';
import { decline, invite, waitingInvitations } from './invitations.js';
import type { Memberships } from './memberships.js';
import type { Answer, Peers } from './peers.js';
import { Bodies, DeliveryMethod, type Manifest, type Question, type SharedContext } from './protocol.js';
import * as source from './source.js';
import type { ViewDigests } from './view-digest.js';

const CHECKS_AT_ONCE = 250;

export interface AnswerParts {
  readonly peers: Peers;
  readonly tenants: Tenants;
  readonly intake: Intake;
  readonly digests: ViewDigests;
  readonly memberships: Memberships;
  readonly coordinator: Coordinator;
  readonly downloads: Downloads;
}

const refusal = (code: string, cause: string): ReplicaError => new ReplicaError(code, cause, { status: 401 });
const ok = (fields: object): Answer => ({ reply: { status: OK, ...fields } });

export function answersOf(parts: AnswerParts): Record<string, (params: JsonObject) => Promise<Answer>> {
  const { digests } = parts;
  const about =
    <Body extends Question>(method: string, shape: Shape, answer: (owner: Tenant, body: Body) => Promise<Answer>) =>
    async (params: JsonObject): Promise<Answer> => {
      const { caller, body, isFirst } = await parts.peers.open<Body>(method, shape, params);
      await refuseReplay({ isFirst });
      const owner = await hosted(parts, body.owner);
      return answer(owner, { ...body, members: await spokenFor(parts.peers, caller, body.members) });
    };
  type BodyOf<Method extends keyof typeof source> = Parameters<(typeof source)[Method]>[1];
  const { deliver, views, diff, fetch, download, invitations } = DeliveryMethod;
  return {
    [deliver]: (params) => takeDelivery(parts, params),
    [invitations]: (params) => listInvitations(parts, params),
    [views]: about<BodyOf<'views'>>(views, Bodies.views, (owner, body) => source.views(owner, body, digests).then(ok)),
    [diff]: about<BodyOf<'diff'>>(diff, Bodies.diff, (owner, body) => source.diff(owner, body, digests).then(ok)),
    [fetch]: about<BodyOf<'fetch'>>(fetch, Bodies.fetch, (owner, body) => source.fetch(owner, body).then(ok)),
    [download]: about<BodyOf<'download'>>(download, Bodies.download, async (owner, body) => ({
      ...ok({}),
      data: await source.download(owner, body),
    })),
  };
}

async function hosted({ tenants }: AnswerParts, did: string): Promise<Tenant> {
  const tenant = await tenants.open(did);
  if (tenant) return tenant;
  throw refusal('TenantNotHosted', `${quote(did)} is not a tenant here.`);
}

const notTheirs = (did: string): ReplicaError =>
  refusal('NotTheirProvider', `The DID document of ${quote(did)} does not name the caller as a provider.`);

/** One member who has moved away, or cannot be resolved, fails no other's call. */
async function spokenFor(peers: Peers, caller: string, members: readonly string[]): Promise<string[]> {
  const found: string[] = [];
  let failure: unknown = notTheirs(members[0] ?? '');
  for (const slice of slices(members, CHECKS_AT_ONCE)) {
    const checks = await Promise.allSettled(slice.map((did) => peers.speaksFor(caller, did)));
    found.push(...slice.filter((_, index) => checks[index]?.status === 'fulfilled' && checks[index].value));
    failure = checks.find((check) => check.status === 'rejected')?.reason ?? failure;
  }
  if (found.length === 0) throw failure;
  return found;
}

/** A manifest may come twice, by two coordinators, so only its forwarding is done once. */
async function takeDelivery(parts: AnswerParts, params: JsonObject): Promise<Answer> {
  const { peers, intake, memberships } = parts;
  const opened = await peers.open<Manifest>(DeliveryMethod.deliver, Bodies.deliver, params);
  const { owner, parcels, forward } = opened.body;
  if (!(await peers.speaksFor(opened.caller, owner))) throw notTheirs(owner);
  const named = new Set(parcels.flatMap(({ cids }) => cids));
  const entries = parseEntries(params.entries).filter(({ cid }) => named.has(cid));

  const taken = await intake.take(owner, parcels, entries);
  for (const each of taken) {
    const { context, parcel, members, strangers, wanted, isVerified } = each;
    await memberships.join(context, members, !isVerified);
    for (const tenant of strangers) {
      const { isAccepted } = await invite(tenant, context, parcel.protocols);
      if (isAccepted) await memberships.join(context, [tenant.did]);
    }
    if (wanted.size > 0) parts.downloads.add(each);
  }
  const mayForward = forward && taken.length > 0 && taken.every(({ isVerified }) => isVerified);
  const forwarded = mayForward ? await parts.coordinator.forward(opened, entries) : undefined;
  return ok({ statuses: taken.map(({ statuses }) => statuses), forwarded });
}

async function listInvitations(parts: AnswerParts, params: JsonObject): Promise<Answer> {
  type Body = { tenant: string; decline?: SharedContext };
  const { caller, body, isFirst } = await parts.peers.open<Body>(
    DeliveryMethod.invitations,
    Bodies.invitations,
    params,
  );
  if (caller !== body.tenant) throw refusal('NotTheTenant', 'Only the tenant may see its invitations.');
  await refuseReplay({ isFirst });
  const tenant = await hosted(parts, body.tenant);
  if (body.decline) await decline(tenant, body.decline);
  return ok({ invitations: await waitingInvitations(tenant) });
}
