/** Messages byte for byte as the reference makes them. Builders do not validate: `parseMessage` does. */
export { buildConfigure, buildDelete, buildUpdate, buildWrite, signAsOwner } from './build/operation.js';
export type { UpdateOptions, WriteOptions } from './build/operation.js';
export { buildGrant, buildPermissionRequest, buildRevocation } from './build/permission.js';
export { buildRequest } from './build/request.js';
export type { Signing } from './build/sign.js';
