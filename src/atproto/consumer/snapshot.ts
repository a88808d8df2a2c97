/** Fetches a repository, and verifies all of it before any of it is passed on. */
import { tmpdir } from 'node:os';
import type { ByteStream } from '../../base/bytes.js';
import { checkFetched } from '../firehose/chain.js';
import type { RepoState } from '../firehose/verify.js';
import { openRepo, type RepoRecord } from '../repo/read.js';
import { Spool } from '../repo/spool.js';
import { FETCH_TIMEOUT_MS, getRepo } from '../xrpc.js';
import type { Context } from './context.js';
import type { Source } from './sources.js';

const CHUNK_BYTES = 256 * 1024;

export interface Snapshot extends RepoState {
  /** Of its CAR. */
  readonly bytes: number;
  /** In the order of their paths. */
  records(): AsyncGenerator<RepoRecord[]>;
  close(): Promise<void>;
}

async function* keptIn(spool: Spool, stream: ByteStream): ByteStream {
  for await (const chunk of stream) {
    await spool.append(chunk);
    yield chunk;
  }
}

// eslint-disable-next-line @typescript-eslint/require-await -- the stream is asynchronous only by contract
async function* readBack(spool: Spool): ByteStream {
  for (let at = 0; at < spool.size; at += CHUNK_BYTES) yield spool.read(at, CHUNK_BYTES);
}

/** The CAR is kept aside, so the service need not wait for a slow application. The caller closes what it gets. */
export async function fetchSnapshot(context: Context, source: Source, did: string, oldest = ''): Promise<Snapshot> {
  const { sources, repoOptions } = context;
  const spool = new Spool(repoOptions.scratchFolder ?? tmpdir());

  async function verify(signal: AbortSignal): Promise<RepoState> {
    const repo = await openRepo(keptIn(spool, await getRepo(source.network, source.url, did, signal)), repoOptions);
    try {
      const head = await checkFetched(repo.commit, did, oldest, context);
      for (const batches = repo.records(); !(await batches.next()).done;) signal.throwIfAborted();
      return head;
    } finally {
      await repo.close();
    }
  }

  async function* records(): AsyncGenerator<RepoRecord[]> {
    const repo = await openRepo(readBack(spool), repoOptions);
    try {
      yield* repo.records();
    } finally {
      await repo.close();
    }
  }

  try {
    const head = await sources.ask(source, verify, FETCH_TIMEOUT_MS);
    return { ...head, bytes: spool.size, records, close: () => spool.close() };
  } catch (error) {
    await spool.close();
    throw error;
  }
}
