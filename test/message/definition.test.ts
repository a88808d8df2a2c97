import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checkDescriptor } from '../../src/message/shapes/descriptor.js';
import { ProtocolsConfigure } from '../peers/reference.js';
import { protocol, refusalOf, timestamp } from './support.js';

const definitionOf = (structure, more = {}) => ({
  protocol,
  published: true,
  types: { a: {}, b: {} },
  structure,
  ...more,
});
const refusal = (definition, strict = true) =>
  refusalOf(() =>
    checkDescriptor({ interface: 'Protocols', method: 'Configure', messageTimestamp: timestamp, definition }, strict),
  );

test("in the reference's dialect, a definition is accepted exactly when the reference accepts it", async () => {
  const verbs = (...more) =>
    fc.subarray(['create', 'update', 'delete', 'co-update', 'co-delete', ...more], { minLength: 1 });
  const rule = fc.oneof(
    fc.record(
      {
        who: fc.constantFrom('anyone', 'author', 'recipient'),
        of: fc.constantFrom('a', 'b', 'x:y', ''),
        can: verbs('read', 'prune', 'co-prune'),
      },
      { requiredKeys: ['who', 'can'] },
    ),
    fc.record({
      role: fc.constantFrom('a', 'b', 'a/b'),
      can: fc
        .tuple(verbs(), fc.constantFrom([], ['read', 'query', 'subscribe'], ['query']))
        .map((parts) => parts.flat()),
    }),
  );
  const directives = {
    $role: fc.boolean(),
    $actions: fc.array(rule, { minLength: 1, maxLength: 2 }),
    $size: fc.record({ min: fc.nat(2), max: fc.nat(9) }, { requiredKeys: [] }),
  };
  const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
  const structure = some({ a: some({ ...directives, b: some(directives) }), b: some({ $role: fc.constant(true) }) });
  const oddTags = [
    { t: { minimum: 1 } },
    { t: { type: 'array', items: { pattern: 'a' } } },
    { $requiredTags: ['t'] },
    {},
    { t: { enum: [] } },
    { t: { enum: [1, 1] } },
    { t: { minLength: -1 } },
    { t: { pattern: 'a' } },
    { t: { items: { minimum: 'a' } } },
  ];
  const chain = (levels, last = {}) => (levels === 0 ? last : { a: chain(levels - 1, last) });
  const examples = [
    ...oddTags.map(($tags) => ({ a: { $tags } })),
    { c: {} },
    chain(10),
    chain(11),
    chain(11, { $role: true }),
  ];

  const signer = { keyId: 'did:example:alice#key', algorithm: 'EdDSA', sign: async () => new Uint8Array(64) };
  const counts = { true: 0, false: 0 };
  await fc.assert(
    fc.asyncProperty(structure, async (rules) => {
      const definition = definitionOf(rules);
      const accepted = await ProtocolsConfigure.create({ definition, signer }).then(
        () => true,
        () => false,
      );
      counts[accepted]++;
      expect(refusal(definition) === undefined).toBe(accepted);
    }),
    { numRuns: 600, examples: examples.map((example) => [example]) },
  );
  expect(Math.min(counts.true, counts.false)).toBeGreaterThan(50);
});

const uses = { base: 'https://base.example' };
const openRole = { $role: true, $actions: [{ who: 'anyone', can: ['create'] }] };

test.each([
  [
    { a: { $role: true }, b: { $actions: [{ role: 'a', can: ['read', 'create', 'prune', 'co-prune', 'squash'] }] } },
    {},
    undefined,
  ],
  [
    { a: { $delivery: 'relay', $squash: true, $immutable: true, $recordLimit: { max: 1, strategy: 'purgeOldest' } } },
    {},
    undefined,
  ],
  [{ x: { $ref: 'base:x', a: { $actions: [{ who: 'author', of: 'base:x', can: ['read'] }] } } }, { uses }, undefined],
  [{ a: openRole }, {}, undefined],
  [{ a: openRole }, { uses }, 'ProtocolsConfigureInvalidRoleIssuance'],
  [{ a: { x: { $ref: 'base:x' } } }, { uses }, 'ProtocolsConfigureInvalidRefNotAtRoot'],
  [{ x: { $ref: 'base:x', $immutable: true } }, { uses }, 'ProtocolsConfigureInvalidRefNodeHasDirectives'],
  [{ x: { $ref: 'constructor:x' } }, { uses }, 'ProtocolsConfigureInvalidRefAlias'],
  [{ a: { $actions: [{ role: 'other:x', can: ['read'] }] } }, { uses }, 'ProtocolsConfigureInvalidCrossProtocolRole'],
  [
    { a: { $actions: [{ who: 'author', of: 'other:x', can: ['read'] }] } },
    { uses },
    'ProtocolsConfigureInvalidCrossProtocolOf',
  ],
  [{}, { uses: { me: protocol } }, 'ProtocolsConfigureInvalidUsesSelfReference'],
  [{}, { uses: { base: 'base' } }, 'ProtocolsConfigureInvalidUsesProtocolUrl'],
  [{ toString: {} }, {}, 'ProtocolsConfigureInvalidRuleSetRecordType'],
  [{ a: { $delivery: 'post' } }, {}, 'SchemaValidatorFailure'],
  [{ a: { $squash: false } }, {}, 'SchemaValidatorFailure'],
  [
    { a: { $encryption: { rootKeyId: 'k', publicKeyJwk: { kty: 'OKP', crv: 'X25519', x: 'a', d: 'b' } } } },
    {},
    'SchemaValidatorFailure',
  ],
])('the structure %j with %j gives %s', (structure, more, code) => {
  expect(refusal(definitionOf(structure, more))).toBe(code);
});

test('an unknown directive is refused by the strict door only', () => {
  const definition = definitionOf({ a: { $novel: 1 } });
  expect([refusal(definition, false), refusal(definition)]).toEqual([
    undefined,
    'SchemaValidatorAdditionalPropertyNotAllowed',
  ]);
});

test('the number of paths has a limit', () => {
  const types = (count) => ({ ...Array(count).fill({}) });
  expect(refusal(definitionOf(types(10_000), { types: types(10_000) }))).toBeUndefined();
  expect(refusal(definitionOf(types(10_001), { types: types(10_001) }))).toBe('MessageTooLarge');
});
