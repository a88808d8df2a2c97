export { ReplicaSyncEngine } from './agent/engine.js';
export { openHostedReplica } from './hosted.js';
export { referenceHost } from './reference.js';

export type { DwnHost, HostStatus } from '../bridge/port.js';
export type { IdentityStatus, ShadowReport, SyncEngineEvents, SyncEngineOptions } from './agent/interface.js';
export type { HostedReplica, HostedReplicaOptions } from './hosted.js';
export type { ReferenceHostOptions } from './reference.js';
