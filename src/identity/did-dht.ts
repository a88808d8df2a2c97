import { base32z } from 'multiformats/bases/base32';
import { concatBytes, utf8 } from '../base/bytes.js';
import { quote } from '../base/error.js';
import { OnDemand } from '../base/on-demand.js';
import { verifier } from '../crypto/verifier.js';
import type { Network } from '../net/port.js';
import { failure, identifierOf, invalidDid, type Resolution } from './did.js';
import { fetchBytes } from './fetch.js';

// A gateway answers with a signature, a big-endian sequence number, and a DNS packet.
const SEQUENCE_AT = 64;
const PACKET_AT = 72;
export const MAX_PACKET_BYTES = 1000;
/** 52 digits of z-base-32, which hold 256 bits and four zeros. */
const IDENTITY_KEY = /^[13-9a-km-uw-z]{51}[yo]$/;

export const dhtPacket = new OnDemand(() => import('./dht-packet.js'));

/** BEP 44 signs the bencoded members `seq` and `v`, without the dictionary around them. */
export const signedPart = (sequence: bigint, packet: Uint8Array): Uint8Array =>
  concatBytes(utf8(`3:seqi${sequence}e1:v${packet.length}:`), packet);

const sequenceOf = (reply: Uint8Array): bigint =>
  new DataView(reply.buffer, reply.byteOffset).getBigUint64(SEQUENCE_AT);

async function isSignedBy(bytes: Uint8Array, reply: Uint8Array): Promise<boolean> {
  if (reply.length < PACKET_AT) return false;
  const data = signedPart(sequenceOf(reply), reply.subarray(PACKET_AT));
  const signature = reply.subarray(0, SEQUENCE_AT);
  const [valid = false] = await verifier.verify([{ key: { curve: 'Ed25519', bytes }, data, signature }]);
  return valid;
}

export const recordUrl = (gateway: string, did: string): string => `${gateway.replace(/\/$/, '')}/${identifierOf(did)}`;

export async function resolveDidDht(did: string, network: Network, gateway: string): Promise<Resolution> {
  const identityKey = IDENTITY_KEY.test(identifierOf(did)) && base32z.baseDecode(identifierOf(did));
  if (!identityKey) return invalidDid(did, 'does not hold an Ed25519 key in z-base-32');
  const url = recordUrl(gateway, did);
  const reply = await fetchBytes(network, url, PACKET_AT + MAX_PACKET_BYTES);
  if (!(await isSignedBy(identityKey, reply))) {
    return failure('invalidSignature', `The record at ${quote(url)} is not signed by the DID's key.`);
  }
  const { documentOfBytes } = await dhtPacket.load('resolve a did:dht');
  try {
    const didDocument = documentOfBytes(did, reply.subarray(PACKET_AT));
    return { didDocument, didDocumentMetadata: { versionId: String(sequenceOf(reply)) } };
  } catch {
    return failure('invalidDidDocument', `The record at ${quote(url)} is not a DNS packet.`);
  }
}
