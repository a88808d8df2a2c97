/** A rule set's `$tags`: a small part of JSON Schema, interpreted so that it runs under any content policy. */
import { quote } from '../base/error.js';
import { own } from '../base/json.js';
import type { RuleSet, Tags } from './json.js';
import * as is from '../base/shape.js';

interface TagSchema {
  readonly type?: string;
  readonly enum?: readonly unknown[];
  readonly minimum?: number;
  readonly maximum?: number;
  readonly exclusiveMinimum?: number;
  readonly exclusiveMaximum?: number;
  readonly minLength?: number;
  readonly maxLength?: number;
  readonly minItems?: number;
  readonly maxItems?: number;
  readonly uniqueItems?: boolean;
  readonly items?: TagSchema;
  readonly contains?: TagSchema;
  readonly minContains?: number;
  readonly maxContains?: number;
}

const keyword = (shape: is.Shape): is.Shape => is.coded('ProtocolsConfigureInvalidTagSchema', shape);
const bound = keyword(is.number);
const count = keyword(is.integer(0));
const scalarKeywords = {
  enum: keyword(is.list(is.anything)),
  minimum: bound,
  maximum: bound,
  exclusiveMinimum: bound,
  exclusiveMaximum: bound,
  minLength: count,
  maxLength: count,
};
// Both dialects let an item's schema hold other keywords. We keep those, and do not enforce them.
const itemSchema = is.object(
  {},
  { type: is.oneOf('string', 'number', 'integer'), ...scalarKeywords },
  () => is.anything,
);
const tagSchema = is.object(
  {},
  {
    type: is.oneOf('string', 'number', 'integer', 'boolean', 'array'),
    ...scalarKeywords,
    items: itemSchema,
    contains: itemSchema,
    minItems: count,
    maxItems: count,
    uniqueItems: keyword(is.flag),
    minContains: count,
    maxContains: count,
  },
);

export const tagRulesShape = is.filled(
  is.object({}, { $requiredTags: is.list(is.text), $allowUndefinedTags: is.flag }, () => tagSchema),
);

/** Why these tags break the rules of a parsed definition, if they do. */
export function tagsError(schema: RuleSet['$tags'], tags: Tags | undefined): string | undefined {
  if (schema === undefined) return undefined;
  for (const tag of (schema.$requiredTags ?? []) as readonly string[]) {
    if (own(tags, tag) === undefined) return `The tag ${quote(tag)} is required.`;
  }
  for (const [tag, value] of Object.entries(tags ?? {})) {
    const isDirective = tag === '$requiredTags' || tag === '$allowUndefinedTags';
    const rules = isDirective ? undefined : (own(schema, tag) as TagSchema | undefined);
    if (rules === undefined && schema.$allowUndefinedTags !== true) return `The tag ${quote(tag)} is not allowed.`;
    const need = rules && unmetNeed(rules, value);
    if (need !== undefined) return `The tag ${quote(tag)} must ${need}.`;
  }
  return undefined;
}

function unmetNeed(schema: TagSchema, value: unknown): string | undefined {
  if (schema.type !== undefined && !hasType(value, schema.type)) return `be of type ${schema.type}`;
  if (schema.enum && !schema.enum.some((choice) => sameValue(choice, value))) return 'be one of the listed values';
  if (typeof value === 'number') return unmetByNumber(schema, value);
  if (typeof value === 'string') return unmetCount([...value].length, schema.minLength, schema.maxLength, 'characters');
  return Array.isArray(value) ? unmetByList(schema, value) : undefined;
}

function unmetByNumber(schema: TagSchema, value: number): string | undefined {
  if (value < (schema.minimum ?? -Infinity)) return `be at least ${schema.minimum}`;
  if (value > (schema.maximum ?? Infinity)) return `be at most ${schema.maximum}`;
  if (value <= (schema.exclusiveMinimum ?? -Infinity)) return `be more than ${schema.exclusiveMinimum}`;
  if (value >= (schema.exclusiveMaximum ?? Infinity)) return `be less than ${schema.exclusiveMaximum}`;
  return undefined;
}

function unmetByList(schema: TagSchema, values: readonly unknown[]): string | undefined {
  const { items, contains } = schema;
  if (schema.uniqueItems && new Set(values).size < values.length) return 'not repeat an item';
  const itemNeed = items && values.map((value) => unmetNeed(items, value)).find(Boolean);
  if (itemNeed) return `have items that all ${itemNeed.replace(/^be\b/, 'are')}`;
  const matches = contains && values.filter((value) => !unmetNeed(contains, value)).length;
  return (
    unmetCount(values.length, schema.minItems, schema.maxItems, 'items') ??
    (matches === undefined
      ? undefined
      : unmetCount(matches, schema.minContains ?? 1, schema.maxContains, 'matching items'))
  );
}

function unmetCount(actual: number, min = 0, max = Infinity, unit: string): string | undefined {
  if (actual < min) return `have at least ${min} ${unit}`;
  return actual > max ? `have at most ${max} ${unit}` : undefined;
}

function hasType(value: unknown, type: string): boolean {
  if (type === 'integer') return Number.isInteger(value);
  return type === 'array' ? Array.isArray(value) : typeof value === type;
}

/** A tag is a scalar or a list of scalars, so objects need no comparing. */
function sameValue(a: unknown, b: unknown): boolean {
  if (!Array.isArray(a) || !Array.isArray(b)) return a === b;
  return a.length === b.length && a.every((item, at) => item === b[at]);
}
