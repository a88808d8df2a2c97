export const protocol = 'https://example.com/browser-chat';

export const definition = {
  protocol,
  published: true,
  types: { member: {}, topic: {}, message: {} },
  structure: {
    member: { $role: true },
    topic: { $actions: [{ role: 'member', can: ['create', 'co-update'] }] },
    message: { $actions: [{ role: 'member', can: ['create'] }] },
  },
};
