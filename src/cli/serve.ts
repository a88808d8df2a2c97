import { messageOf, quote, ReplicaError } from '../base/error.js';
import { checkServeOptions, serveHost, type ServeOptions } from '../provider/serve.js';
import type { Holder } from './answers.js';
import { hasStore } from './ask.js';
import { type FolderFlags, holdFolder } from './folder.js';
import { readSigner } from './identity.js';
import { aborted, note, type Printing, printResult, stopSignal, usageError } from './terminal.js';

export interface ServeFlags extends FolderFlags, Printing {
  readonly port: number;
  readonly host: string;
  readonly tenant?: string[];
  readonly open?: boolean;
  readonly identity?: string;
  readonly publicUrl?: string;
}

/** A full disk fails every request, and is worth one line in this long. */
const REPEAT_AFTER_MS = 60_000;

export async function serve(flags: ServeFlags): Promise<void> {
  const { data, port, host, tenant: tenants, open, publicUrl, allowPrivate } = flags;
  const identity = flags.identity === undefined ? undefined : await readSigner(flags.identity);
  const options = { port, host, tenants, open, identity, publicUrl, allowPrivate };
  const nobody = usageError(`There is no tenant in ${quote(data)} yet: pass --tenant DID, or --open to host anyone.`);
  checkServeOptions(options);
  if (!tenants && !open && !data.includes('://') && !(await hasStore(data))) throw nobody;

  const stop = stopSignal();
  await holdFolder(flags, 'serve', (holder) =>
    serving(holder, options, async (url) => {
      if (flags.json) note(`listening on ${url}`);
      await printResult(flags, { url }, [`listening on ${url}`]);
      await aborted(stop);
    }),
  ).catch((error: unknown) => {
    throw error instanceof ReplicaError && error.code === 'NoTenants' ? nobody : error;
  });
}

/** Runs a provider on the held folder for as long as `work` takes. */
export async function serving(
  holder: Holder,
  options: ServeOptions,
  work: (url: string) => Promise<void>,
): Promise<void> {
  let last = { text: '', time: 0 };
  const onError = (error: unknown): void => {
    if (!(error instanceof ReplicaError)) return console.error(error);
    if (messageOf(error) === last.text && Date.now() - last.time < REPEAT_AFTER_MS) return;
    last = { text: error.message, time: Date.now() };
    note(error.message);
  };
  const { url, close } = await serveHost(holder.host, { ...options, onError });
  Object.assign(holder, { url, tenants: options.tenants });
  await work(url).finally(close);
}
