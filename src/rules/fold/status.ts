/** What a held message is to the fold. spec/merge.md defines the four. */
export type Status = 'live' | 'evidence' | 'displaced' | 'void';

/** Served messages are in the digest and go to peers. The others lie in the attic. */
export function isServed(status: string | undefined): boolean {
  return status === 'live' || status === 'evidence';
}
