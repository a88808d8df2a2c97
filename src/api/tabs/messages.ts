/**
 * What tabs say to each other. All share one channel, the lobby, to find the leader. Each has one more of its own for
 * its calls. A tab keeps what it has asked until it has the answer, and asks each new leader again.
 */
import type { LinkEvents, LinkStatus } from '../../link/interface.js';
import type { SyncOptions } from '../interface.js';

/** Tabs may run different releases. Raise it when a message or an inner call changes. */
export const TAB_PROTOCOL = 2;

/** The name of the leader's lock, and of the lobby channel. */
export const lobbyName = (location: string): string => `dwn-replica/${location}`;
/** The name of a tab's channel, and of the lock that it holds for as long as it lives. */
export const tabName = (tab: string): string => `dwn-replica-tab/${tab}`;

/** A tab announces its id. A new leader sends an empty message, which makes all tabs announce themselves again. */
export type LobbyMessage = { readonly tab?: string };

export type Request = { readonly id: number } & (
  | {
      readonly type: 'call';
      /** The id of the request that opened the link, if the method is a link's. */
      readonly link?: number;
      readonly method: string;
      readonly args: unknown[];
      /** The CID that an earlier leader signed for this call, and may have stored. */
      readonly earlier?: string;
    }
  /** This request stays open until the link is closed. */
  | { readonly type: 'link'; readonly url: string; readonly options?: SyncOptions; readonly isGuarded: boolean }
  | { readonly type: 'noted' | 'abort' }
);

export type Answer = { readonly id: number } & (
  | { readonly type: 'result' | 'error'; readonly value: unknown }
  /** The leader stores the message only once the tab has `noted` this. */
  | { readonly type: 'signed'; readonly cid: string }
  | { readonly type: 'event'; readonly status: LinkStatus; readonly name?: keyof LinkEvents; readonly value?: unknown }
);

export interface Welcome {
  readonly type: 'welcome';
  /** The options that must be equal in tabs that share an engine. */
  readonly terms: string;
  readonly calls: readonly string[];
  readonly inner: readonly string[];
}

/** A message with the id of the leader that it is to or from. Those of another leader are ignored. */
export type Addressed<Message> = Message & { readonly leader: string };
