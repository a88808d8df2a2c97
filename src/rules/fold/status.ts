/** A stored message's status in the fold. spec/merge.md defines the five. */
export type Status = 'live' | 'conflict' | 'evidence' | 'displaced' | 'void';

/** Whether a message is served: in the digest, and sent to peers. The others are kept in the attic. */
export function isServed(status: string | undefined): boolean {
  return status === 'live' || status === 'conflict' || status === 'evidence';
}
