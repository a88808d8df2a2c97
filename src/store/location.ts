import { ReplicaError } from '../base/error.js';

/** Whether `openDatabase` opens the location. The command line takes any other location for a folder. */
export const isDatabaseUrl = (location: string): boolean => /^postgres(ql)?:\/\//i.test(location);

/** A location as it may be printed. A URL can hold a password in its user part and in its query, so it loses both. */
export function shownLocation(location: string): string {
  const [, scheme, rest = ''] = /^([a-z][a-z\d+.-]+:\/\/)(.*)$/is.exec(location) ?? [];
  if (scheme === undefined) return location;
  // With an unescaped character in a password, it is not certain where the user part ends.
  const place = /^(?:[^/?#]*@)?([^@?#]*)(?:[?#][^@]*)?$/.exec(rest)?.[1];
  return scheme + (place ?? '…');
}

export const locationInvalid = (cause: string): ReplicaError => new ReplicaError('StoreLocationInvalid', cause);
