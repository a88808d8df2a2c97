/** `dwn-replica/atproto`: verifies, follows and relays AT Protocol repositories. For Node only. */
export { ReplicaError } from '../base/error.js';
export type { PublicKey } from '../crypto/types.js';
export type {
  AccountChange,
  AccountState,
  Consumer,
  ConsumerEvent,
  ConsumerNotices,
  ConsumerOptions,
  ConsumerStatus,
  IdentityChange,
  RecordChange,
} from './consumer/interface.js';
export { openConsumer } from './consumer/open.js';
export { diffRepos } from './firehose/compose.js';
export { decodeFrame, type StreamFrame } from './firehose/frames.js';
export type { RecordOp } from './firehose/verify-fields.js';
export {
  type Refusal,
  type RepoState,
  type VerifiedCommit,
  verifyCommit,
  type VerifyCommitOptions,
} from './firehose/verify.js';
export type { RelayOptions } from './relay/options.js';
export { type Relay, startRelay } from './relay/relay.js';
export { recordToJson } from './repo/json.js';
export { type ProvedRecord, proveRecords, verifyRecord } from './repo/proof.js';
export { type RepoRecord, type VerifiedRepo, verifyRepo, type VerifyRepoOptions } from './repo/read.js';
export { parseSigningKey } from './repo/signature.js';
