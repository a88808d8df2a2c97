/** Creates a did:dht: one Ed25519 key, and the endpoints of its DWN. */
import { decode, encode } from '@dnsquery/dns-packet';
import { base32z } from 'multiformats/bases/base32';
import { concatBytes, toBase64Url, utf8 } from '../base/bytes.js';
import { quote, ReplicaError } from '../base/error.js';
import { generatePrivateKey, type PrivateKey, publicKeyOf, sign } from '../crypto/keys.js';
import { endpointOf } from '../net/endpoint.js';
import { documentOfPacket } from './dht-packet.js';
import { MAX_PACKET_BYTES, signedPart } from './did-dht.js';
import { DWN_SERVICE_TYPE } from './endpoints.js';
import { jwkFromPublicKey } from './jwk.js';
import type { PortableDid } from './types.js';

const RECORD_TTL_S = 7_200;
const MAX_TXT_PART_BYTES = 255;
const AUTHORITATIVE_ANSWER = 1 << 10;

function partsOf(text: string): Uint8Array[] {
  const bytes = utf8(text);
  return Array.from({ length: Math.ceil(bytes.length / MAX_TXT_PART_BYTES) }, (_, part) =>
    bytes.subarray(part * MAX_TXT_PART_BYTES, (part + 1) * MAX_TXT_PART_BYTES),
  );
}

function packetOf(key: Uint8Array, urls: readonly string[]): Uint8Array {
  const endpoints = [...new Set(urls.map(endpointOf))];
  const separated = endpoints.find((url) => /[,;]/.test(url));
  if (separated)
    throw new ReplicaError('UrlMalformed', `A did:dht cannot name ${quote(separated)}: it has "," or ";".`);
  const hasService = endpoints.length > 0;
  const records = {
    '_k0._did.': `t=0;k=${toBase64Url(key)}`,
    ...(hasService && { '_s0._did.': `id=dwn;t=${DWN_SERVICE_TYPE};se=${endpoints.join(',')}` }),
    [`_did.${base32z.baseEncode(key)}.`]: `v=0;vm=k0;auth=k0;asm=k0;inv=k0;del=k0${hasService ? ';svc=s0' : ''}`,
  };
  const answers = Object.entries(records).map(
    ([name, text]) => ({ type: 'TXT', name, ttl: RECORD_TTL_S, data: partsOf(text) }) as const,
  );
  const packet = encode({ id: 0, type: 'response', flags: AUTHORITATIVE_ANSWER, answers });
  if (packet.length <= MAX_PACKET_BYTES) return packet;
  const cause = `These endpoints make a did:dht record of ${packet.length} bytes, and it holds ${MAX_PACKET_BYTES}.`;
  throw new ReplicaError('DocumentTooLarge', cause);
}

export interface DhtIdentity {
  readonly identity: PortableDid;
  /** What a gateway stores and serves. Of two records, the one with the higher `sequence` counts. */
  record(sequence: number | bigint): Uint8Array;
}

export function dhtIdentity(
  endpoints: readonly string[],
  privateKey: PrivateKey = generatePrivateKey('Ed25519'),
): DhtIdentity {
  const publicKey = publicKeyOf(privateKey);
  const uri = `did:dht:${base32z.baseEncode(publicKey.bytes)}`;
  const packet = packetOf(publicKey.bytes, endpoints);
  const document = documentOfPacket(uri, decode(packet));
  const jwk = document.verificationMethod?.[0]?.publicKeyJwk ?? jwkFromPublicKey(publicKey);
  return {
    identity: { uri, document, privateKeys: [{ ...jwk, d: toBase64Url(privateKey.bytes) }] },
    record(sequence) {
      const counter = new Uint8Array(8);
      new DataView(counter.buffer).setBigUint64(0, BigInt(sequence));
      return concatBytes(sign(privateKey, signedPart(BigInt(sequence), packet)), counter, packet);
    },
  };
}
