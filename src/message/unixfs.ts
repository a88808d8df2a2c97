/**
 * The root of a UnixFS file: a balanced tree of DAG-PB nodes over raw blocks. No block is kept. `ipfs-unixfs-importer`
 * is too large for the browser bundle, so a test holds this to it.
 */
import type { ByteStream } from '../base/bytes.js';
import { sha256 } from '../crypto/hash.js';
import { cidOfBlock, DAG_PB, RAW } from './cid.js';

interface Link {
  readonly cid: Uint8Array;
  /** Of the data below it. */
  readonly dataSize: number;
  /** Of all blocks below it, with its own. */
  readonly treeSize: number;
}

const FILE_TYPE = 2;

function varint(value: number): number[] {
  return value < 128 ? [value] : [128 + (value % 128), ...varint(Math.floor(value / 128))];
}

// The two kinds of Protocol Buffers field that are needed.
const numberField = (field: number, value: number): number[] => [field << 3, ...varint(value)];
const bytesField = (field: number, bytes: ArrayLike<number> & Iterable<number>): number[] => [
  (field << 3) | 2,
  ...varint(bytes.length),
  ...bytes,
];

const sumOf = (links: readonly Link[], size: 'dataSize' | 'treeSize'): number =>
  links.reduce((sum, link) => sum + link[size], 0);

function nodeOver(links: readonly Link[]): Uint8Array {
  const file = [
    ...numberField(1, FILE_TYPE),
    ...numberField(3, sumOf(links, 'dataSize')),
    ...links.flatMap(({ dataSize }) => numberField(4, dataSize)),
  ];
  const encoded = links.flatMap(({ cid, treeSize }) =>
    bytesField(2, [...bytesField(1, cid), ...bytesField(2, []), ...numberField(3, treeSize)]),
  );
  return Uint8Array.from([...encoded, ...bytesField(1, file)]);
}

/** A block with no `children` is raw data. */
function linkTo(block: Uint8Array, children: readonly Link[] = []): Link {
  const isRaw = children.length === 0;
  return {
    cid: Uint8Array.of(1, isRaw ? RAW : DAG_PB, 0x12, 32, ...sha256(block)),
    dataSize: isRaw ? block.length : sumOf(children, 'dataSize'),
    treeSize: block.length + sumOf(children, 'treeSize'),
  };
}

export async function unixFsRootOf(
  stream: ByteStream,
  { blockBytes, maxLinks }: { blockBytes: number; maxLinks: number },
): Promise<{ dataCid: string; dataSize: number }> {
  /** The links that have no parent yet, from the blocks upwards. */
  const levels: Link[][] = [];
  const add = (level: number, link: Link): void => {
    if (levels[level]?.length === maxLinks) close(level);
    (levels[level] ??= []).push(link);
  };
  const close = (level: number): void => {
    const children = levels[level]?.splice(0) ?? [];
    add(level + 1, linkTo(nodeOver(children), children));
  };

  // It grows to one block, since most data is much smaller.
  let [block, filled, dataSize] = [new Uint8Array(), 0, 0];
  for await (const chunk of stream) {
    dataSize += chunk.length;
    if (block.length < Math.min(dataSize, blockBytes)) {
      const earlier = block;
      (block = new Uint8Array(Math.min(2 * dataSize, blockBytes))).set(earlier);
    }
    for (let at = 0; at < chunk.length;) {
      if (filled === blockBytes) add(0, linkTo(block));
      filled %= blockBytes;
      const part = chunk.subarray(at, (at += blockBytes - filled));
      block.set(part, filled);
      filled += part.length;
    }
  }

  const last = block.subarray(0, filled);
  if (levels.length === 0) return { dataCid: cidOfBlock(RAW, last), dataSize };
  add(0, linkTo(last));
  for (let level = 0; level < levels.length - 1; level++) close(level);
  return { dataCid: cidOfBlock(DAG_PB, nodeOver(levels.at(-1) ?? [])), dataSize };
}
