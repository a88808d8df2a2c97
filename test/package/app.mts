/** The main job, as a user of the installed package writes it. */
import { generateIdentity, openReplica, type Replica } from 'dwn-replica';
import { type Provider, startProvider } from 'dwn-replica/provider';

// The two curves that the optional modules speed up.
const identities = [generateIdentity(), generateIdentity({ curve: 'secp256k1' })];
const tenants = identities.map(({ uri }) => uri);
const provider: Provider = await startProvider({ port: 0, location: 'provider', tenants });

for (const identity of identities) {
  const [laptop, phone]: Replica[] = [await openReplica({ identity }), await openReplica({ identity })];
  await laptop.write({ data: 'hello' });
  for (const device of [laptop, phone]) await device.sync(provider.url).synced();
  const { records } = await phone.query({ dataFormat: 'text/plain' });
  console.log(await records[0].text());
  await Promise.all([laptop.close(), phone.close()]);
}
console.log((await fetch(`${provider.url}/admin/inspector/main.js`)).status);
await provider.close();

// @ts-expect-error: with no types behind the import, this would pass.
export const misuse = () => startProvider({ port: 'eighty' });
