/** Lets submits and reads check a delegated grant with its grantor's providers, and answers when others ask. */
import { openBody } from '../../delivery/inbox/callers.js';
import { Peers, providerStopping } from '../../delivery/peers.js';
import { providersOf } from '../../link/delegations.js';
import { endpointOf } from '../../net/endpoint.js';
import { OK } from '../../wire/dwn/reply.js';
import { refuseReplay } from '../../wire/server/replay.js';
import type { Part, PartContext } from '../part.js';
import { answerAbout, answerHere, isHosted } from './answer.js';
import { GRANTS_BODY, GRANTS_METHOD } from './calls.js';
import { Inquiries } from './inquiries.js';
import { GrantClient } from './client.js';

type Parts = Pick<PartContext, 'host' | 'tenants' | 'identity' | 'network' | 'publicUrl' | 'onError'>;

export function startGrantChecks(parts: Parts): Part {
  const { host, network, identity, onError } = parts;
  const { services } = host;
  const own = endpointOf(parts.publicUrl);
  const stopped = new AbortController();
  // The providers of a DID that cannot name any: this one if it is hosted here, and those it has delegated sync to.
  const homesOf = async (did: string): Promise<string[]> =>
    (await isHosted(parts, did)) ? [...new Set([own, ...((await providersOf(await host.tenant(did))) ?? [])])] : [];
  const peers = new Peers({ services, network, homesOf, signer: identity.signer, signal: stopped.signal });
  const grantClient = new GrantClient(peers, services.clock, onError);
  const inquiries = new Inquiries(services.clock, {
    endpointsOf: (grantor) => peers.endpointsOf(grantor),
    ask: (endpoint, grant, carried) =>
      endpoint === own ? answerHere(parts, grant) : grantClient.ask(endpoint, carried),
    isDown: (endpoint) => grantClient.isDown(endpoint),
  });
  // The hook stays after `stop`, so that a request which is still under way is not let through unchecked.
  services.grantors.askProviders = (grant, carried) => inquiries.standingOf(grant, carried);

  return {
    methods: {
      async [GRANTS_METHOD](params, { visitor }) {
        const opened = await openBody(services, GRANTS_METHOD, GRANTS_BODY, { params, visitor });
        await refuseReplay(opened);
        return { status: OK, answers: await answerAbout(parts, opened.body.grants) };
      },
    },
    stop() {
      stopped.abort(providerStopping());
      return Promise.resolve();
    },
  };
}
