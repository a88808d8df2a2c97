import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { readTerms } from '../../src/cli/io/terms.js';
import { mountProvider, startProvider } from '../../src/provider/index.js';
import { CHALLENGE_LIFE_MS } from '../../src/provider/registration/proof-of-work.js';
import { alice, bob, carol, dave, person, write } from '../support/cast.js';
import { tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';
import { openProvider, post } from '../support/provider.js';

const registration = { termsOfService: '\ufeff<b>Be kind.</b>', bits: 8 };
const sha256 = (text) => createHash('sha256').update(text).digest('hex');

/** With `isGood: false`, the nonce is one that misses. */
async function requestFor({ url }, { did }, isGood = true) {
  const terms = await (await fetch(`${url}/registration/terms-of-service`)).text();
  const { challengeNonce, maximumAllowedHashValue } = await (await fetch(`${url}/registration/proof-of-work`)).json();
  const registrationData = { did, termsOfServiceHash: sha256(terms) };
  for (;;) {
    const responseNonce = randomBytes(32).toString('hex');
    const hash = sha256(challengeNonce + responseNonce + JSON.stringify(registrationData));
    const request = { registrationData, proofOfWork: { challengeNonce, responseNonce } };
    if (BigInt(`0x${hash}`) <= BigInt(`0x${maximumAllowedHashValue}`) === isGood) return request;
  }
}

async function send({ url }, request) {
  const body = typeof request === 'string' ? request : JSON.stringify(request);
  const response = await fetch(`${url}/registration`, { method: 'POST', body });
  return { status: response.status, retryAfter: response.headers.get('retry-after'), ...(await response.json()) };
}

const signUp = async (provider, who) => send(provider, await requestFor(provider, who));
const writes = async ({ url }, who) => {
  const { message, data } = await write(who, 1);
  return (await post(url, message, data, who.did)).reply.status.code === 202;
};

function stopClock() {
  const now = vi.spyOn(systemClock, 'now').mockReturnValue(Date.now());
  onTestFinished(() => now.mockRestore());
  return (ms) => now.mockReturnValue(systemClock.now() + ms);
}

test('only work for this DID, these terms and a fresh challenge of this provider signs up', async () => {
  const advance = stopClock();
  const [provider, other] = [await openProvider({ registration }), await openProvider({ registration })];
  const good = await requestFor(provider, bob);
  const changed = (part, fields) => ({ ...good, [part]: { ...good[part], ...fields } });
  const longer = `ffff${good.proofOfWork.challengeNonce.slice(4)}`;
  for (const [request, code] of [
    [await requestFor(provider, bob, false), 'ProofOfWorkInsufficientSolutionNonce'],
    [await requestFor(other, bob), 'ProofOfWorkManagerInvalidChallengeNonce'],
    [changed('proofOfWork', { challengeNonce: longer }), 'ProofOfWorkManagerInvalidChallengeNonce'],
    [changed('proofOfWork', { challengeNonce: 'é'.repeat(64) }), 'ProofOfWorkManagerInvalidChallengeNonce'],
    [changed('proofOfWork', { responseNonce: '1' }), 'ProofOfWorkManagerInvalidResponseNonceFormat'],
    [
      changed('registrationData', { termsOfServiceHash: '0' }),
      'RegistrationManagerInvalidOrOutdatedTermsOfServiceHash',
    ],
    [changed('registrationData', { did: 'bob' }), 'TenantInvalid'],
    [changed('registrationData', { more: [] }), 'RegistrationInvalid'],
    [await requestFor(provider, provider), 'IdentityIsTenant'],
    ...['', 'null', '{}', ' '.repeat(20_000) + JSON.stringify(good)].map((body) => [body, 'RegistrationInvalid']),
  ]) {
    expect(await send(provider, request)).toMatchObject({ status: 400, code });
  }
  expect(await writes(provider, bob)).toBe(false);

  advance(CHALLENGE_LIFE_MS + 1);
  expect((await send(provider, good)).code).toBe('ProofOfWorkManagerInvalidChallengeNonce');
  advance(-1);
  expect(await send(provider, good)).toMatchObject({ status: 200, success: true });
  expect(await writes(provider, bob)).toBe(true);
  expect((await provider.tenants.show(bob.did)).termsOfServiceHash).toBe(sha256('<b>Be kind.</b>'));
});

test("a sign-up undoes none of the operator's decisions", async () => {
  const provider = await openProvider({ registration });
  await provider.tenants.add(bob.did, { maxBytes: 1e6 });
  for (const who of [alice, bob, carol, dave]) expect((await signUp(provider, who)).status).toBe(200);
  expect((await provider.tenants.show(alice.did)).changedAt).toBeUndefined();
  expect((await provider.tenants.show(bob.did)).limits).toEqual({ maxBytes: 1e6 });
  await provider.tenants.suspend(carol.did);
  await provider.tenants.remove(dave.did, { erase: true });
  for (const who of [carol, dave]) {
    expect(await signUp(provider, who)).toMatchObject({ status: 403, code: 'RegistrationRefused' });
    expect(await writes(provider, who)).toBe(false);
  }
});

test("it is off by default, and then its paths are the app's", async () => {
  const server = createServer((_, response) => response.end('the app'));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const provider = await mountProvider(server, { tenants: [alice.did] });
  onTestFinished(() => provider.close().then(() => server.close().closeAllConnections()));
  expect((await (await fetch(`${provider.url}/info`)).json()).registrationRequirements).toEqual([]);
  expect(await (await fetch(`${provider.url}/registration`, { method: 'POST' })).text()).toBe('the app');
});

test.each([
  [{ registration, open: true }, 'no registration'],
  [{ registration: { termsOfService: ' \n' } }, 'not empty'],
  [{ registration: { ...registration, bits: 33 } }, 'from 0 to 32'],
  [{ registration: { ...registration, perMinute: 0 } }, 'at least 1'],
])('a provider does not start with %j', (options, cause) =>
  expect(startProvider({ port: 0, ...options })).rejects.toThrow(cause),
);

test('terms are read as editors save them, or refused with the cause', async () => {
  const read = (text, encoding) => {
    const file = join(tempFolder(), 'terms');
    writeFileSync(file, text, encoding);
    return readTerms(file);
  };
  for (const encoding of ['utf8', 'utf16le']) expect(await read('\ufeffGrüße\r\n', encoding)).toBe('Grüße\r\n');
  await expect(read('Grüße', 'latin1')).rejects.toThrow('save the file as UTF-8');
  await expect(read('x'.repeat(2 ** 20 + 1), 'utf8')).rejects.toThrow('are over 1048576 bytes');
});

describePostgres('two providers on one database', (postgres) => {
  test("take each other's challenges, and share one limit", async () => {
    const advance = stopClock();
    const options = { port: 0, location: await postgres.database(), registration: { ...registration, perMinute: 3 } };
    const both = [await startProvider(options), await startProvider(options)];
    onTestFinished(() => Promise.all(both.map(({ close }) => close())));
    const people = Array.from({ length: 6 }, (_, at) => person(`newcomer ${at}`));
    const requests = await Promise.all(people.map((who, at) => requestFor(both[at % 2], who)));
    const sendAll = () => Promise.all(requests.map((request, at) => send(both[(at + 1) % 2], request)));

    const answers = await sendAll();
    expect(answers.map(({ status }) => status).sort()).toEqual([200, 200, 200, 429, 429, 429]);
    advance(1000 * answers.find(({ status }) => status === 429).retryAfter);
    // Those who are in already do not count again.
    expect((await sendAll()).map(({ status }) => status)).toEqual(Array(6).fill(200));
    for (const [at, who] of people.entries()) expect(await writes(both[at % 2], who)).toBe(true);
  });
});
