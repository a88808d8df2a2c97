/** A stored message's status in the fold. spec/merge.md defines the four. */
export type Status = 'live' | 'evidence' | 'displaced' | 'void';

/** Whether a message is served: in the digest, and sent to peers. The others are kept in the attic. */
export function isServed(status: string | undefined): boolean {
  return status === 'live' || status === 'evidence';
}
