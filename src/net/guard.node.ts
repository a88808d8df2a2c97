import dns from 'node:dns';
import type { LookupFunction } from 'node:net';
import { isPublicAddress } from './address.js';
import { NOT_PUBLIC } from './failures.js';

/**
 * A DNS look-up that refuses private addresses. The socket connects to exactly its result, so a name cannot change
 * after the check. Node skips the look-up for a literal address: check those with `isPrivateHost`.
 */
export const publicLookup: LookupFunction = (hostname, options, done) => {
  dns.lookup(hostname, { ...options, all: true }, (error, addresses) => {
    if (error) return done(error, []);
    const allowed = addresses.filter(({ address }) => isPublicAddress(address));
    const [first] = allowed;
    if (!first) return done(Object.assign(new Error('The name has no public address.'), { code: NOT_PUBLIC }), []);
    if (options.all) done(null, allowed);
    else done(null, first.address, first.family);
  });
};
