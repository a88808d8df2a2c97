/** `dwn-replica/atproto`: verifies, follows and relays AT Protocol repositories. For Node only. */
export { ReplicaError } from '../base/error.js';
export type { PublicKey } from '../crypto/types.js';
export type * from './consumer/interface.js';
export { openConsumer } from './consumer/open.js';
export { decodeFrame, type StreamFrame } from './firehose/frames.js';
export {
  type InspectedCommit,
  type Refusal,
  type RepoState,
  verifyCommit,
  type VerifyCommitOptions,
} from './firehose/verify.js';
export type { RelayOptions } from './relay/options.js';
export { type Relay, startRelay } from './relay/relay.js';
export { recordToJson } from './repo/json.js';
export { type ProvedRecord, proveRecords, verifyRecord } from './repo/proof.js';
export { type RepoRecord, type VerifiedRepo, verifyRepo, type VerifyRepoOptions } from './repo/read.js';
export { parseSigningKey } from './repo/signature.js';
