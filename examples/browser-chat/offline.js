// A service worker, so that the page itself loads without a network. The replica needs none.
const FILES = ['/', '/chat.js'];

addEventListener('install', (event) => event.waitUntil(caches.open('chat').then((cache) => cache.addAll(FILES))));

addEventListener('fetch', (event) => {
  const { origin, pathname } = new URL(event.request.url);
  if (origin !== location.origin || !FILES.includes(pathname)) return;
  const keep = async (response) => {
    if (response.ok) await (await caches.open('chat')).put(pathname, response.clone());
    return response;
  };
  event.respondWith(fetch(event.request).then(keep, () => caches.match(pathname)));
});
