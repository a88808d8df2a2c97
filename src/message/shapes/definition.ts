/** The shape of a protocol definition: the union of both dialects. definition.ts checks what it means. */
import { isObject } from '../../base/json.js';
import { derivedKey, name, normalUrl, protocolUrl, schemaUrl } from './fields.js';
import * as is from '../../base/shape.js';
import { tagRulesShape } from '../tags.js';

const VERBS = ['create', 'update', 'delete', 'prune', 'read', 'squash', 'co-update', 'co-delete', 'co-prune'];

const actorRule = is.object(
  { who: is.oneOf('anyone', 'author', 'recipient'), can: is.list(is.oneOf(...VERBS), 1) },
  { of: name },
);
// The reference lets a role's rule hold any other field.
const roleRule = is.object(
  { role: name, can: is.list(is.oneOf(...VERBS, 'query', 'subscribe'), 1) },
  { who: name, of: name },
  () => is.anything,
);
const actionRule: is.Shape = (rule, strict) =>
  (isObject(rule) && rule.role !== undefined ? roleRule : actorRule)(rule, strict);

const ruleSet: is.Shape = is.object(
  {},
  {
    $actions: is.list(actionRule, 1),
    $role: is.flag,
    $ref: is.refine(name, is.matching('of the form "alias:path"', /^[a-zA-Z][\w-]*:.+$/)),
    $size: is.object({}, { min: is.atLeast(0), max: is.atLeast(0) }),
    $tags: tagRulesShape,
    $recordLimit: is.coded(
      'ProtocolsConfigureInvalidRecordLimit',
      is.object({ max: is.integer(1), strategy: is.oneOf('reject', 'purgeOldest') }),
    ),
    $immutable: is.flag,
    $squash: is.oneOf(true),
    $delivery: is.oneOf('direct', 'relay', 'subscribe'),
    $encryption: derivedKey,
  },
  (key) => (key.startsWith('$') ? undefined : ruleSet),
);

const recordType = is.object({}, { schema: schemaUrl, dataFormats: is.list(is.text, 1), encryptionRequired: is.flag });

const uses = is.dictionary(
  normalUrl('ProtocolsConfigureInvalidUsesProtocolUrl'),
  is.matching(
    'named by a letter and then letters, digits, - or _',
    /^[a-zA-Z][\w-]*$/,
    'ProtocolsConfigureInvalidUsesAlias',
  ),
);

export const definitionShape = is.object(
  { protocol: protocolUrl, published: is.flag, types: is.dictionary(recordType), structure: is.dictionary(ruleSet) },
  { uses: is.filled(uses) },
);
