/** What may stand between a process and its database: TLS, and a pooler. */
import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, chownSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { alice, write } from '../support/cast.js';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.js';
import { describePostgres } from '../support/postgres.js';
import { unprivileged } from '../support/postgres-server.js';
import { describeIf } from '../support/shared.js';
import { hostsOn } from './sharing.js';
import { openForTest } from './support.js';

const never = new AbortController().signal;
const denied = (remedy) => ({ code: 'StoreDenied', transient: false, message: expect.stringMatching(remedy) });

describePostgres('the way to PostgreSQL', (postgres) => {
  describeIf(hasPgBouncer, 'PgBouncer', 'through PgBouncer', () => {
    const pooled = async (settings) => {
      const pooler = await startPgBouncer(await postgres.database(), settings);
      onTestFinished(pooler.close);
      return pooler.url;
    };
    const refusal = { code: 'StoreUnsupported', message: expect.stringContaining('pool_mode = session') };

    test.each(['transaction', 'statement'])('%s mode is refused, and no setting stays in the pool', async (mode) => {
      const url = await pooled({ pool_mode: mode });
      await expect(openStore(url)).rejects.toMatchObject(refusal);
      expect(await postgres.sql(url, 'SHOW enable_seqscan')).toEqual([{ enable_seqscan: 'on' }]);
    });

    test('transaction mode is refused too if each statement gets another backend', async () => {
      const url = await pooled({ pool_mode: 'transaction', server_round_robin: 1 });
      await Promise.all([1, 2, 3].map(() => postgres.sql(url, 'SELECT pg_sleep(0.3)')));
      await expect(openStore(url)).rejects.toMatchObject(refusal);
    });

    test('in session mode a write wakes the other process', async () => {
      const [one, other] = await hostsOn(await pooled({ pool_mode: 'session' }), 2);
      const heard = new Promise((resolve) => other.host.onGrown(resolve));
      await one.tenant.submit(await write(alice, 1));
      await other.tenant.log.grownPast(0, never);
      expect(await heard).toBe(alice.did);
    });
  });

  describeIf(!spawnSync('openssl', ['version']).error, 'OpenSSL', 'over TLS', () => {
    let folder;
    const file = (name) => join(folder, name);
    const openssl = (...args) => execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' });
    const withTls = (name) => postgres.database(`sslmode=verify-full&sslrootcert=${file(`${name}.crt`)}`);

    /** Has the server use this certificate for new connections, or with none turns TLS off. */
    async function present(name) {
      const url = await postgres.database();
      const settings = name
        ? { ssl: 'on', ssl_cert_file: file(`${name}.crt`), ssl_key_file: file('key') }
        : { ssl: 'off' };
      for (const [key, value] of Object.entries(settings))
        await postgres.sql(url, `ALTER SYSTEM SET ${key} = '${value}'`);
      await postgres.crash();
      await postgres.start();
    }

    beforeAll(() => {
      folder = mkdtempSync(join(tmpdir(), 'dwn-tls-'));
      chmodSync(folder, 0o755);
      openssl('genpkey', '-algorithm', 'EC', '-pkeyopt', 'ec_paramgen_curve:P-256', '-out', 'key');
      const names = { good: 'IP:127.0.0.1,DNS:localhost', next: 'IP:127.0.0.1,DNS:localhost', other: 'DNS:db.invalid' };
      for (const [name, host] of Object.entries(names)) {
        const subject = ['-subj', `/CN=${name}`, '-addext', `subjectAltName=${host}`];
        openssl('req', '-x509', '-key', 'key', ...subject, '-out', `${name}.crt`);
      }
      openssl('x509', '-in', 'good.crt', '-signkey', 'key', '-days', '-1', '-out', 'expired.crt');
      const { uid, gid } = unprivileged();
      if (uid) chownSync(file('key'), uid, gid);
    });
    afterAll(() => rmSync(folder, { recursive: true }));

    test.each([
      ['good', 'next', /sslrootcert=FILE/],
      ['other', 'other', /by a host name that its certificate has/],
      ['expired', 'expired', /renew its certificate/],
      [undefined, 'good', /turn on ssl in the server/],
    ])('the certificate %s, where %s is trusted, is refused with the remedy', async (presented, trusted, remedy) => {
      await present(presented);
      await expect(openStore(await withTls(trusted))).rejects.toMatchObject(denied(remedy));
    });

    test('a certificate that changes under a running store fails its calls without waiting', async () => {
      await present('good');
      const store = await openForTest(`${await withTls('good')}&patience_ms=999999999`);
      await store.write([['a', '1']]);
      await present('next');
      await expect(store.get(['a'])).rejects.toMatchObject(denied(/sslrootcert=FILE/));
      await present('good');
      expect(await store.get(['a'])).toEqual(['1']);
    });
  });
});
