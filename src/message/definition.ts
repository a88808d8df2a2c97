/** Whether a well-shaped protocol definition makes sense. One that either dialect accepts is accepted. */
import { quote } from '../base/error.js';
import { own } from '../base/json.js';
import { MAX_NAME_CHARS } from './shapes/fields.js';
import type { ActionRule, ProtocolDefinition, RuleSet } from './json.js';
import { malformed } from './refusal.js';

const MAX_PATH_SEGMENTS = 10;
const MAX_PATHS = 10_000;
const ENBOX_DIRECTIVES = ['$ref', '$recordLimit', '$immutable', '$delivery', '$squash'];
const RULE_DIRECTIVES = ['$actions', '$role', '$size', '$tags', '$encryption', ...ENBOX_DIRECTIVES.slice(1)];
const READ_VERBS = ['read', 'query', 'subscribe'];

interface PathNode {
  readonly type: string;
  readonly path: string;
  readonly rules: RuleSet;
  /** Neither dialect looks for roles, or counts depth, below a role. */
  readonly belowRole: boolean;
}

interface Context {
  readonly definition: ProtocolDefinition;
  readonly roles: ReadonlySet<string>;
  /** The definition uses a feature that only Enbox has, so the reference's laxer rules do not apply. */
  readonly enbox: boolean;
}

export function checkDefinition(definition: ProtocolDefinition): void {
  for (const [alias, protocol] of Object.entries(definition.uses ?? {})) {
    if (protocol === definition.protocol) {
      throw malformed(
        'ProtocolsConfigureInvalidUsesSelfReference',
        `The alias ${quote(alias)} names its own protocol.`,
      );
    }
  }
  const nodes = nodesBelow({ type: '', path: '', rules: definition.structure, belowRole: false });
  if (nodes.length > MAX_PATHS) {
    throw malformed('MessageTooLarge', `The definition has ${nodes.length} paths, over the limit of ${MAX_PATHS}.`);
  }
  const context: Context = {
    definition,
    roles: new Set(nodes.filter((node) => node.rules.$role && !node.belowRole).map((node) => node.path)),
    enbox:
      definition.uses !== undefined ||
      nodes.some(({ rules }) => ENBOX_DIRECTIVES.some((directive) => rules[directive] !== undefined)),
  };
  for (const node of nodes) {
    checkNode(node, context);
    checkActions(node, context);
  }
}

function nodesBelow(parent: PathNode): PathNode[] {
  return Object.entries(parent.rules).flatMap(([type, rules]) => {
    if (type.startsWith('$') || rules === undefined) return [];
    const path = parent.path === '' ? type : `${parent.path}/${type}`;
    if (path.length > MAX_NAME_CHARS) {
      throw malformed(
        'SchemaValidatorFailure',
        `The path ${quote(path)} is over the limit of ${MAX_NAME_CHARS} characters.`,
      );
    }
    const node = { type, path, rules: rules as RuleSet, belowRole: parent.belowRole || parent.rules.$role === true };
    return [node, ...nodesBelow(node)];
  });
}

function refusal(code: string, { path }: PathNode, problem: string): Error {
  return malformed(`ProtocolsConfigure${code}`, `The path ${quote(path)} ${problem}.`);
}

function checkNode(node: PathNode, { definition }: Context): void {
  const { type, path, rules } = node;
  if (!node.belowRole && !rules.$role && path.split('/').length > MAX_PATH_SEGMENTS) {
    throw refusal('RecordNestingDepthExceeded', node, `is deeper than the limit of ${MAX_PATH_SEGMENTS} levels`);
  }
  if ((rules.$size?.max ?? Infinity) < (rules.$size?.min ?? 0)) {
    throw refusal('InvalidSize', node, 'has a $size whose max is below its min');
  }
  if (rules.$ref === undefined) {
    if (own(definition.types, type)) return;
    throw refusal('InvalidRuleSetRecordType', node, 'ends in a type that "types" does not declare');
  }
  if (path.includes('/')) throw refusal('InvalidRefNotAtRoot', node, 'has a $ref, which only a root may have');
  checkAlias('InvalidRefAlias', node, rules.$ref, definition);
  const directive = RULE_DIRECTIVES.find((name) => rules[name] !== undefined);
  if (directive) throw refusal('InvalidRefNodeHasDirectives', node, `has a $ref, and so cannot have ${directive}`);
}

function checkAlias(code: string, node: PathNode, reference: string, definition: ProtocolDefinition): void {
  if (own(definition.uses, reference.slice(0, reference.indexOf(':'))) === undefined) {
    throw refusal(code, node, `refers to ${quote(reference)}, whose alias is not in "uses"`);
  }
}

function checkActions(node: PathNode, context: Context): void {
  const seen = new Set<string>();
  for (const rule of node.rules.$actions ?? []) {
    if (rule.role !== undefined) checkRole(node, rule.role, rule.can, context);
    checkActor(node, rule, context);
    if (!rule.can.includes('create')) {
      if (rule.can.includes('update'))
        throw refusal('InvalidActionUpdateWithoutCreate', node, 'allows update without create');
      if (rule.can.includes('delete'))
        throw refusal('InvalidActionDeleteWithoutCreate', node, 'allows delete without create');
    }

    const subject = JSON.stringify(rule.who === undefined ? [rule.role] : [rule.who, rule.of]);
    if (seen.has(subject)) {
      const code = rule.who === undefined ? 'DuplicateRoleInRuleSet' : 'DuplicateActorInRuleSet';
      throw refusal(code, node, `has two rules for ${quote(rule.who ?? rule.role ?? '')}`);
    }
    seen.add(subject);
  }
}

function checkRole(node: PathNode, role: string, can: readonly string[], { definition, roles }: Context): void {
  if (!roles.has(role)) {
    if (!role.includes(':'))
      throw refusal('RoleDoesNotExistAtGivenPath', node, `names ${quote(role)}, which is not a role`);
    checkAlias('InvalidCrossProtocolRole', node, role, definition);
  }
  // The reference wants all three verbs. Enbox has only `read`, which stands for them.
  if ((can.includes('query') || can.includes('subscribe')) && !READ_VERBS.every((verb) => can.includes(verb))) {
    throw refusal('RoleReadActionMissing', node, `must give ${quote(role)} read alone, or read, query and subscribe`);
  }
}

function checkActor(node: PathNode, { who, of, can }: ActionRule, { definition, enbox }: Context): void {
  if (who === 'anyone' && of) throw refusal('InvalidActionOfNotAllowed', node, 'has a rule for anyone with an "of"');
  if (who === 'author' && !of) throw refusal('InvalidActionMissingOf', node, 'has a rule for author with no "of"');
  if (who === 'recipient' && of === undefined && !can.every((verb) => verb.startsWith('co-'))) {
    throw refusal(
      'InvalidRecipientOfAction',
      node,
      'may give its own recipient only co-update, co-delete and co-prune',
    );
  }
  if (!enbox) return;
  if (of?.includes(':')) checkAlias('InvalidCrossProtocolOf', node, of, definition);
  if (node.rules.$role && who === 'anyone' && (can.includes('create') || can.includes('squash'))) {
    throw refusal('InvalidRoleIssuance', node, 'is a role that anyone could give themselves');
  }
}
