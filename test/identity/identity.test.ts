import fc from 'fast-check';
import { base58btc } from 'multiformats/bases/base58';
import { describe, expect, test } from 'vitest';
import { concatBytes, fromBase64Url, toBase64Url, utf8 } from '../../src/base/bytes.js';
import { ReplicaError } from '../../src/base/error.js';
import { CURVES, generatePrivateKey, publicKeyOf } from '../../src/crypto/keys.js';
import { verifier } from '../../src/crypto/verifier.js';
import { didOf } from '../../src/identity/did.js';
import { generateIdentity, parsePortableDid, signerFor } from '../../src/identity/identity.js';
import { jwkFromPublicKey, publicKeyFromJwk } from '../../src/identity/jwk.js';
import { decodeMultikey, encodeMultikey } from '../../src/identity/multikey.js';
import { FIXED_DID_KINDS, web5 } from './web5.js';

const data = utf8('content');

describe.each(CURVES)('%s', (curve) => {
  test('a key survives both encodings', () => {
    const prefix = { Ed25519: /^z6Mk/, secp256k1: /^zQ3s/, 'P-256': /^zDn/ }[curve];
    const property = fc.property(fc.uint8Array(), (seed) => {
      const key = publicKeyOf(generatePrivateKey(curve, seed));
      expect(encodeMultikey(key)).toMatch(prefix);
      expect(decodeMultikey(encodeMultikey(key))).toEqual(key);
      expect(publicKeyFromJwk(jwkFromPublicKey(key))).toEqual(key);
    });
    fc.assert(property, { numRuns: 20 });
  });

  test('@web5/dids imports a new identity, and signs as we do', async () => {
    const identity = JSON.parse(JSON.stringify(generateIdentity({ curve, seed: utf8('a') })));
    expect(generateIdentity({ curve, seed: utf8('a') })).toEqual(identity);
    const theirs = await (await web5.BearerDid.import({ portableDid: identity })).getSigner();
    const ours = signerFor(parsePortableDid(identity));
    expect([ours.keyId, ours.algorithm, didOf(ours.keyId)]).toEqual([theirs.keyId, theirs.algorithm, identity.uri]);
    // Its verifier wants plain arrays.
    expect(await theirs.verify({ data: new Uint8Array(data), signature: new Uint8Array(await ours.sign(data)) })).toBe(
      true,
    );
    const key = decodeMultikey(identity.uri.slice('did:key:'.length));
    expect(await verifier.verify([{ key, data, signature: await theirs.sign({ data }) }])).toEqual([true]);
  });
});

test('odd but unambiguous keys are read, and broken ones are not', () => {
  let key;
  for (let seed = 0; key?.bytes[1] !== 0; seed++) key = publicKeyOf(generatePrivateKey('secp256k1', utf8(`${seed}`)));
  const jwk = jwkFromPublicKey(key);
  expect(publicKeyFromJwk({ ...jwk, x: toBase64Url(fromBase64Url(jwk.x).subarray(1)), y: `${jwk.y}=` })).toEqual(key);
  expect(decodeMultikey(base58btc.encode(concatBytes(Uint8Array.of(0xe7, 1), key.bytes)))).toEqual(key);
  for (const change of [{ y: jwk.x }, { y: undefined }, { x: 5 }, { kty: 'OKP' }, { crv: 'P-256' }, { crv: 'P-384' }]) {
    expect(publicKeyFromJwk({ ...jwk, ...change })).toBeUndefined();
  }
  const multikey = encodeMultikey(key);
  for (const text of ['', 'z', 'z0', 'zé', multikey.slice(1), multikey.slice(0, -1), `z1${multikey.slice(1)}`]) {
    expect(decodeMultikey(text)).toBeUndefined();
  }
});

describe('an identity that @web5/dids exports', () => {
  const dht = () =>
    web5.DidDht.create({
      options: {
        publish: false,
        verificationMethods: [{ algorithm: 'secp256k1', id: 'enc', purposes: ['keyAgreement'] }],
      },
    });

  async function expectToSignAs(identity, keyId, jwk) {
    const signer = signerFor(parsePortableDid(identity));
    expect(signer.keyId).toBe(keyId);
    expect(await verifier.verify([{ key: publicKeyFromJwk(jwk), data, signature: await signer.sign(data) }])).toEqual([
      true,
    ]);
  }

  test.each(FIXED_DID_KINDS)('signs as %s with %s', async (method, algorithm) => {
    const did = await web5[method].create({ options: { algorithm } });
    await expectToSignAs(
      await did.export(),
      (await did.getSigner()).keyId,
      did.document.verificationMethod[0].publicKeyJwk,
    );
  });

  test('signs as did:dht, and as did:web with relative ids, with the key that is meant for it', async () => {
    const identity = await (await dht()).export();
    const jwk = identity.document.verificationMethod[0].publicKeyJwk;
    identity.document.verificationMethod.reverse();
    identity.privateKeys.reverse();
    await expectToSignAs(identity, `${identity.uri}#0`, jwk);
    const web = JSON.stringify(identity).replaceAll(`${identity.uri}#`, '#').replaceAll(identity.uri, 'did:web:a.test');
    await expectToSignAs(JSON.parse(web), 'did:web:a.test#0', jwk);
  });
});

describe('a bad identity', () => {
  const [alice, bob] = ['alice', 'bob'].map((name) => generateIdentity({ seed: utf8(name) }));
  const [secret] = alice.privateKeys;
  const renamed = JSON.parse(JSON.stringify(alice).replaceAll(alice.uri, bob.uri));

  test.each([
    ['null', null, 'IdentityMalformed'],
    ['a bare key', secret, 'IdentityMalformed'],
    ['no DID', { ...alice, uri: 'alice' }, 'IdentityMalformed'],
    ["another's document", { ...alice, document: bob.document }, 'IdentityMalformed'],
    ['no private keys', { ...alice, privateKeys: undefined }, 'IdentityNoPrivateKey'],
    ['a public key only', { ...alice, privateKeys: [null, { ...secret, d: undefined }] }, 'IdentityNoPrivateKey'],
    ["another's key", { ...bob, privateKeys: [{ ...bob.privateKeys[0], d: secret.d }] }, 'IdentityKeyMismatch'],
    ['a document that its did:key does not spell', renamed, 'IdentityKeyMismatch'],
  ])('with %s is named, and no secret is shown', (_, value, code) => {
    const message = expect.not.stringContaining(secret.d);
    expect(() => parsePortableDid(value)).toThrow(expect.objectContaining({ code, message }));
  });

  test('never causes any other error', () => {
    const field = fc.constantFrom('verificationMethod', 'assertionMethod', 'authentication');
    fc.assert(
      fc.property(field, fc.jsonValue(), (name, junk) => {
        const document = {
          ...bob.document,
          [name]: [junk, { id: '#a', publicKeyJwk: junk, publicKeyMultibase: junk }],
        };
        expect(() => parsePortableDid({ ...bob, document, privateKeys: [junk, secret] })).toThrow(ReplicaError);
      }),
    );
  });
});
