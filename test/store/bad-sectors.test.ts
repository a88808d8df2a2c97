import { expect, test, vi } from 'vitest';
import { FOUND } from '../../src/store/damage.js';
import { openStore } from '../../src/store/open.js';
import { keysOf, temporaryFolder } from './support.js';

const bad = vi.hoisted(() => ({ file: /^$/, at: 8_192 }));

// A disk that fails each read of one sector, in the files that match.
vi.mock('node:fs/promises', async (original) => {
  const real = await original();
  const failure = () => Promise.reject(Object.assign(new Error('EIO: i/o error, read'), { code: 'EIO' }));
  return {
    ...real,
    readFile: (path, ...rest) => (bad.file.test(path) ? failure() : real.readFile(path, ...rest)),
    async open(path, ...rest) {
      const file = await real.open(path, ...rest);
      const read = file.read.bind(file);
      if (bad.file.test(path)) file.read = (...args) => (args[3] === bad.at ? failure() : read(...args));
      return file;
    },
  };
});

test('a sector that cannot be read costs only the rows in it', async () => {
  const location = temporaryFolder();
  const written = await openStore(location);
  for (let at = 0; at < 20; at++) await written.write([[`row ${at}`, 'x'.repeat(1_000)]]);
  await written.write([['large', new Uint8Array(70_000)]]).finally(() => written.close());

  bad.file = /000003\.log$|large.0$/;
  const store = await openStore(location, 'damaged');
  expect(await keysOf(store, 'row')).toHaveLength(15);
  expect(await FOUND.values(store)).toMatchObject([{ cause: expect.stringContaining('writes are lost') }]);
  await expect(store.getBytes(['large'])).rejects.toMatchObject({ code: 'StoreCorrupt' });
  await store.close();
});
