import { DELIVERY_INFO } from '../delivery/protocol/protocol.js';
import { Delivery } from '../delivery/service.js';
import type { Part, PartContext } from './part.js';

/** Delivers the tenants' records to other tenants, and takes in what is delivered to them. */
export function startDelivery(context: PartContext): Part {
  const { host, identity, network, client, tenants, quotas, log, options, onError } = context;
  const delivery = new Delivery({
    ...options.delivery,
    ...{ host, identity, network, client, onError, endpoint: context.publicUrl, registry: tenants },
    gaveUp: (tenantDid, to, cause) => log.warn({ tenantDid, to, cause }, 'delivery given up'),
    async withRoom(tenant, messages, store) {
      const reservation = await quotas.reserve(tenant, { isGuest: true });
      if (!reservation) return store();
      try {
        // Counts only new messages: the evidence is usually stored already, and a delete must get into a full tenant.
        const storedCids = await tenant.rows.idsOf(messages.map(({ cid }) => cid));
        return messages.every((message, at) => storedCids[at] !== undefined || reservation.take(message))
          ? await store()
          : undefined;
      } finally {
        reservation.release();
      }
    },
  });
  const stopListening = tenants.on('change', ({ did }) => delivery.wake(did));
  return {
    info: { delivery: DELIVERY_INFO },
    methods: delivery.methods,
    stop() {
      stopListening();
      return delivery.stop();
    },
  };
}
