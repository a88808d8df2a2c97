import type { Packet } from '@dnsquery/dns-packet';
import { base32z } from 'multiformats/bases/base32';
import { concatBytes, fromBase64Url, fromUtf8, toBase64Url, utf8 } from '../base/bytes.js';
import { quote } from '../base/error.js';
import { OnDemand } from '../base/on-demand.js';
import { decompressPublicKey } from '../crypto/keys.js';
import type { Curve } from '../crypto/types.js';
import { verifier } from '../crypto/verifier.js';
import type { Network } from '../net/port.js';
import { failure, identifierOf, invalidDid, type Resolution } from './did.js';
import { fetchBytes } from './fetch.js';
import { JOSE_ALGORITHMS, jwkFromPublicKey, thumbprintOf } from './jwk.js';
import type { DidDocument, Jwk, VerificationMethod } from './types.js';

// A gateway answers with a signature, a big-endian sequence number, and a DNS packet.
const SEQUENCE_AT = 64;
const PACKET_AT = 72;
export const MAX_PACKET_BYTES = 1000;
/** 52 digits of z-base-32, which hold 256 bits and four zeros. */
const IDENTITY_KEY = /^[13-9a-km-uw-z]{51}[yo]$/;

export const dnsPacket = new OnDemand(() => import('@dnsquery/dns-packet'));

const CURVES_BY_TYPE = new Map<string | undefined, Curve>([
  ['0', 'Ed25519'],
  ['1', 'secp256k1'],
  ['2', 'P-256'],
]);
const X25519_TYPE = '3';
const PURPOSES = {
  auth: 'authentication',
  asm: 'assertionMethod',
  agm: 'keyAgreement',
  inv: 'capabilityInvocation',
  del: 'capabilityDelegation',
};

type Fields = ReadonlyMap<string, string>;

/** Parses `a=1;b=2`. A value may contain `=` itself. */
function fieldsOf(text: string): Fields {
  return new Map(
    text.split(';').map((pair) => {
      const [name = '', ...value] = pair.split('=');
      return [name, value.join('=')];
    }),
  );
}

/** Each TXT record's text, by the first label of its name without the underscore. */
function textRecords({ answers = [] }: Packet): Map<string, string> {
  const texts = answers.filter((answer) => answer.type === 'TXT');
  const textOf = (parts: unknown): string => fromUtf8(concatBytes(...(parts as Uint8Array[])));
  return new Map(texts.map(({ name, data }) => [name.slice(1).replace(/\..*/s, ''), textOf(data)]));
}

function jwkOf(fields: Fields): Jwk | undefined {
  const bytes = fromBase64Url(fields.get('k') ?? '');
  const alg = fields.get('a');
  if (!bytes) return undefined;
  if (fields.get('t') === X25519_TYPE) {
    return { kty: 'OKP', crv: 'X25519', x: toBase64Url(bytes), alg: alg ?? 'ECDH-ES+A256KW' };
  }
  // @web5/dids publishes P-256 keys as `t=undefined;a=ES256`.
  const curve = CURVES_BY_TYPE.get(fields.get('t')) ?? (alg === 'ES256' ? 'P-256' : undefined);
  const key = curve && decompressPublicKey(curve, bytes);
  return key && { ...jwkFromPublicKey(key), alg: alg ?? JOSE_ALGORITHMS[key.curve] };
}

function methodOfRecord(did: string, label: string, fields: Fields): VerificationMethod | undefined {
  const jwk = jwkOf(fields);
  if (!jwk) return undefined;
  const kid = thumbprintOf(jwk);
  const id = `${did}#${label === 'k0' ? '0' : (fields.get('id') ?? kid)}`;
  return { id, type: 'JsonWebKey', controller: fields.get('c') ?? did, publicKeyJwk: { ...jwk, kid } };
}

const oneOrMany = (text: string): string | string[] => (text.includes(',') ? text.split(',') : text);

function serviceOfRecord(did: string, fields: Fields): NonNullable<DidDocument['service']> {
  const { id, t: type, se: endpoints, ...others } = Object.fromEntries(fields);
  if (id === undefined || type === undefined || endpoints === undefined) return [];
  const extras = Object.fromEntries(Object.entries(others).map(([name, text]) => [name, oneOrMany(text)]));
  return [{ ...extras, id: `${did}#${id}`, type, serviceEndpoint: endpoints.split(',') }];
}

export function documentOfPacket(did: string, packet: Packet): DidDocument {
  const records = textRecords(packet);
  const methods = new Map<string, VerificationMethod>();
  const service = [];
  for (const [label, text] of records) {
    const method = /^k\d+$/.test(label) ? methodOfRecord(did, label, fieldsOf(text)) : undefined;
    if (method) methods.set(label, method);
    if (/^s\d+$/.test(label)) service.push(...serviceOfRecord(did, fieldsOf(text)));
  }
  const root = fieldsOf(records.get('did') ?? '');
  const purposes = Object.entries(PURPOSES).flatMap(([short, purpose]) => {
    const labels = root.get(short);
    return labels ? [[purpose, labels.split(',').flatMap((label) => methods.get(label)?.id ?? [])] as const] : [];
  });
  const controller = records.get('cnt');
  const aliases = records.get('aka');
  return {
    id: did,
    ...(controller && { controller: oneOrMany(controller) }),
    ...(aliases && { alsoKnownAs: aliases.split(',') }),
    verificationMethod: [...methods.values()],
    ...Object.fromEntries(purposes),
    ...(service.length > 0 && { service }),
  };
}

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
  const { decode } = await dnsPacket.load('resolve a did:dht');
  try {
    const didDocument = documentOfPacket(did, decode(reply.subarray(PACKET_AT)));
    return { didDocument, didDocumentMetadata: { versionId: String(sequenceOf(reply)) } };
  } catch {
    return failure('invalidDidDocument', `The record at ${quote(url)} is not a DNS packet.`);
  }
}
