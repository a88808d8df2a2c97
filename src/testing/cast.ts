/** The people of a simulation. Their keys follow from their names, so they protect nothing. */
import { toBase64Url } from '../base/bytes.js';
import { sha256 } from '../crypto/hash.js';
import type { SignatureCheck, Verifier } from '../crypto/types.js';
import { inThreadVerifier } from '../crypto/verifier.js';
import { generateIdentity, parsePortableDid, signerFor } from '../identity/identity.js';
import type { DidDocument, Signer } from '../identity/types.js';

export interface Person {
  readonly name: string;
  readonly did: string;
  readonly document: DidDocument;
  readonly signer: Signer;
}

/** Without a `did`, it is a did:key. */
function person(name: string, did?: string): Person {
  const generated = generateIdentity({ seed: sha256(`simulated ${name}`) });
  const identity = did
    ? parsePortableDid(JSON.parse(JSON.stringify(generated).replaceAll(generated.uri, did)))
    : generated;
  return { name, did: identity.uri, document: identity.document, signer: signerFor(identity) };
}

export const TENANT = person('the tenant');
export const GUESTS = [person('bob'), person('carol', 'did:example:carol'), person('dave')];
/** Runs links by the tenant's grants. */
export const APP = person('the app', 'did:example:app');

/** Checks each signature for real, but only once for all the nodes that share it. */
export function sharedVerifier(): Verifier {
  const verdicts = new Map<string, Promise<boolean[]>>();
  const verdictOn = (check: SignatureCheck): Promise<boolean[]> => {
    const { key, data, signature } = check;
    const text = typeof data === 'string' ? data : toBase64Url(data);
    const id = [toBase64Url(key.bytes), toBase64Url(signature), typeof data, text].join(' ');
    const verdict = verdicts.get(id) ?? inThreadVerifier.verify([check]);
    verdicts.set(id, verdict);
    return verdict;
  };
  return { verify: async (checks) => (await Promise.all(checks.map(verdictOn))).flat() };
}
