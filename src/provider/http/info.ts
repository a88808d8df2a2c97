import { MAX_MESSAGE_BYTES } from '../../message/cbor.js';
import { MAX_FRAME_BYTES, MAX_HEADER_BYTES } from '../../net/limits.js';
import { MAX_DATA_BYTES } from '../../replica/index.js';
import { MAX_OPEN_REQUESTS } from '../../wire/server/connection.js';
import { MAX_BATCH_ENTRIES, Method, MAX_SUBSCRIPTIONS } from '../../wire/protocol/protocol.js';
import { MAX_IN_FLIGHT_EVENTS } from '../../wire/dwn/subscribe.js';
import { REQUEST_RATE } from '../../wire/server/server.js';
import { RULES_VERSION } from '../../wire/protocol/version.js';
import { withLimits } from '../tenants/limits.js';
import { PACKAGE } from '../package.js';
import type { PartContext } from '../part.js';
import { REGISTRATION_REQUIREMENTS } from '../registration/settings.js';

/** The version of the reference SDK whose messages we take and make. */
const SDK_VERSION = '0.5.2';

/** `GET /info`: the fields that DWN clients know, and under `replica` our extension of the wire. */
export const infoOf = (
  { host, identity, options }: PartContext,
  url: string,
  otherMethods: readonly string[],
): object => ({
  server: PACKAGE.name,
  version: PACKAGE.version,
  sdkVersion: SDK_VERSION,
  url,
  did: identity.did,
  webSocketSupport: true,
  maxFileSize: MAX_DATA_BYTES,
  maxInFlight: MAX_IN_FLIGHT_EVENTS,
  registrationRequirements: options.registration ? REGISTRATION_REQUIREMENTS : [],
  replica: {
    version: RULES_VERSION,
    methods: [...Object.values(Method), ...otherMethods],
    open: options.open === true,
    retention: host.services.retention,
    limits: {
      messageBytes: MAX_MESSAGE_BYTES,
      frameBytes: MAX_FRAME_BYTES,
      headerBytes: MAX_HEADER_BYTES,
      batchEntries: MAX_BATCH_ENTRIES,
      openRequests: MAX_OPEN_REQUESTS,
      subscriptions: MAX_SUBSCRIPTIONS,
      requestsPerSecond: REQUEST_RATE.perSecond,
      tenant: withLimits({ requestsPerSecond: REQUEST_RATE.perSecond }, options.tenantLimits),
    },
  },
});
