// The site's members and shards.
import { card, count, faint, make, show, state, table } from './dom.js';

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

/** @returns {Page} */
export function cluster() {
  const node = make('div', {});
  return {
    node,
    update(status) {
      const members = status.members.map((member) => [
        make('strong', {}, member.name),
        state(member.state),
        member.standing === 'active' ? member.role : `${member.role}, ${member.standing}`,
        member.zone ?? '–',
        member.url,
        faint(member.differences.join('; ')),
        count(member.copies),
        count(member.leads),
      ]);
      const shards = status.shards.map((shard) => [
        make('strong', {}, shard.shard),
        state(shard.state),
        shard.leader ?? '–',
        shard.copies.map(({ member, state }) => (state === 'voter' ? member : `${member} (${state})`)).join(', '),
        faint(shard.problem ?? ''),
        size(shard.log_bytes),
      ]);
      show(
        node,
        card('Members', table(['Member', 'State', 'Role', 'Zone', 'API', '', '#Copies', '#Leads'], members)),
        card('Shards', table(['Shard', 'State', 'Leader', 'Copies', '', '#Log'], shards)),
      );
    },
  };
}
