// Every tab runs this same code. What people wrote goes in by `textContent` and `value`, so it stays text.
import { generateIdentity, openReplica } from 'dwn-replica';
import { protocol } from './protocol.js';

const SHOWN_MESSAGES = 100;
const STATES = {
  stopped: 'Starting',
  connecting: 'Connecting',
  syncing: 'Syncing',
  idle: 'Up to date',
  offline: 'Offline',
  unreachable: 'Server unreachable',
  stuck: 'Cannot sync',
  paused: 'Paused',
};

const $ = (selector, within = document) => within.querySelector(selector);
const notify = (text) => void ($('#notice').textContent = text);
addEventListener('unhandledrejection', ({ reason }) => notify(reason.message));
addEventListener('error', ({ message }) => notify(message));
navigator.serviceWorker.register('/offline.js');

/** The first visit needs the network. The lock makes two new tabs agree on one identity. */
const { identity, tenant, provider, grants } = await navigator.locks.request('join', async () => {
  if (!localStorage.member) {
    const identity = generateIdentity();
    const response = await fetch(`/join?did=${identity.uri}`, { method: 'POST' });
    if (!response.ok) throw new Error(await response.text());
    localStorage.member = JSON.stringify({ identity, ...(await response.json()) });
  }
  return JSON.parse(localStorage.member);
});

const replica = await openReplica({ identity, tenant, location: 'chat' });
replica.sync(provider, { scope: { protocol }, grants });

function show(live, render) {
  live.subscribe(() => render(live.getSnapshot()));
  render(live.getSnapshot());
}

show(replica.watchStatus(), ({ state, reason, remaining }) => {
  const waiting = state !== 'idle' && remaining > 0 ? ', changes waiting' : '';
  Object.assign($('#status'), { textContent: STATES[state] + waiting, title: reason?.cause ?? '' });
  $('#status').dataset.state = state;
});

show(replica.watch({ protocol, protocolPath: 'topic' }, { limit: 1 }), async ({ records: [topic] }) => {
  $('#topic').disabled = $('#text').disabled = !topic;
  $('#topic').value = (await topic?.text()) ?? '';
  $('#topic').onchange = () => replica.update(topic.recordId, { role: 'member', data: $('#topic').value });
});

replica.on('lost', async ({ record }) => {
  if (record.protocolPath === 'topic') notify(`Someone replaced your topic “${await record.text()}”.`);
  else notify(`Your message “${(await record.json()).text}” was withdrawn.`);
});

/** A record that has not changed stays the same object, so it keeps its element. */
const elements = new WeakMap();
const newest = { dateSort: 'createdDescending', limit: SHOWN_MESSAGES };

show(replica.watch({ protocol, protocolPath: 'message' }, newest), ({ records }) => {
  for (const record of records) if (!elements.has(record)) elements.set(record, elementFor(record));
  $('#messages').replaceChildren(...records.map((record) => elements.get(record)));
});

function elementFor(record) {
  const item = $('#message').content.firstElementChild.cloneNode(true);
  $('time', item).textContent = new Date(record.dateCreated).toLocaleTimeString([], { timeStyle: 'short' });
  record.json().then(
    (data) => (($('bdi', item).textContent = data?.name), ($('p', item).textContent = data?.text)),
    () => ($('p', item).textContent = '(unreadable)'),
  );
  if (record.author === identity.uri) {
    const mark = (text) => ($('span', item).textContent = ` · ${text}`);
    item.className = 'mine';
    mark('waiting');
    replica.reached(record.cid, { wait: true }).then(
      () => mark('sent'),
      () => mark('not sent'),
    );
  }
  return item;
}

$('#name').value = localStorage.name ?? '';
$('form').onsubmit = async (event) => {
  event.preventDefault();
  const data = { name: (localStorage.name = $('#name').value), text: $('#text').value };
  $('#text').value = '';
  notify('');
  await replica.write({ protocol, protocolPath: 'message', role: 'member', data }).catch((error) => {
    $('#text').value ||= data.text;
    throw error;
  });
};
