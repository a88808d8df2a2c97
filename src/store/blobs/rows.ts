/**
 * Blobs in format 1. A blob's id is a UUID, because its content id is known only once all its chunks are written.
 *
 *   !blob/chunk/<blobId>/<index>      CHUNK_BYTES bytes, or fewer in the last; the index is 8 hex digits, from 0
 *   !blob/info/<blobId>               BlobInfo as JSON
 *   !blob/content/<contentId>         the id of the whole blob with that content
 *   !blob/holder/<blobId>/<holder>    empty: a reference
 *   !blob/candidate/<blobId>/<uuid>   empty: a note to check whether the blob is still needed
 *
 * Invariant: a blob without a holder has a candidate row, so collection never has to scan the blobs.
 */
export const CHUNK_BYTES = 256 * 1024;

export interface BlobInfo {
  /** No chunk lies beyond this many bytes. */
  readonly size: number;
  /** Absent while the blob is not whole: it is being written, or being removed. */
  readonly contentId?: string;
}

export const CANDIDATES = '!blob/candidate/';

export const chunkKey = (blobId: string, index: number): string =>
  `!blob/chunk/${blobId}/${index.toString(16).padStart(8, '0')}`;
export const infoKey = (blobId: string): string => `!blob/info/${blobId}`;
export const contentKey = (contentId: string): string => `!blob/content/${contentId}`;
export const holdersOf = (blobId: string): string => `!blob/holder/${blobId}/`;
export const candidatesOf = (blobId: string): string => `${CANDIDATES}${blobId}/`;
export const blobOfCandidate = (key: string): string => key.slice(CANDIDATES.length, key.lastIndexOf('/'));

export const infoRow = (blobId: string, info: BlobInfo): [string, string] => [infoKey(blobId), JSON.stringify(info)];
