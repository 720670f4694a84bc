//! Which of the small writes that wait go together, and which must wait longer.

use crate::model::state::Space;
use dmuss_input::limits::MAX_GROUP_BYTES;
use std::collections::{BTreeSet, HashSet};

pub struct Queued<T> {
    pub write: T,
    pub users: BTreeSet<String>,
    pub bytes: u64,
    /// It goes with others of the same neighbourhood and space, or with `None` alone.
    pub company: Option<(usize, Space)>,
}

pub struct Queue<T> {
    waiting: Vec<Queued<T>>,
    /// The users of the groups that are under way.
    busy: HashSet<String>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            waiting: Vec::new(),
            busy: HashSet::new(),
        }
    }
}

impl<T> Queue<T> {
    pub fn push(&mut self, queued: Queued<T>) {
        self.waiting.push(queued);
    }

    /// The groups that can begin now. No two have a user in common, and no write overtakes one of its users'.
    pub fn begin(&mut self) -> Vec<Vec<Queued<T>>> {
        let (mut groups, mut passed) = (
            Vec::<(Vec<Queued<T>>, u64, HashSet<String>)>::new(),
            HashSet::new(),
        );
        for next in std::mem::take(&mut self.waiting) {
            let joined = groups.iter().position(|(members, bytes, _)| {
                next.company.is_some()
                    && next.company == members[0].company
                    && *bytes < MAX_GROUP_BYTES
            });
            let is_own = |user| joined.is_some_and(|at| groups[at].2.contains(user));
            if next
                .users
                .iter()
                .any(|user| passed.contains(user) || self.busy.contains(user) && !is_own(user))
            {
                passed.extend(next.users.clone());
                self.waiting.push(next);
                continue;
            }
            let at = joined.unwrap_or_else(|| {
                groups.push(Default::default());
                groups.len() - 1
            });
            let (members, bytes, users) = &mut groups[at];
            self.busy.extend(next.users.clone());
            users.extend(next.users.clone());
            *bytes += next.bytes;
            members.push(next);
        }
        groups.into_iter().map(|group| group.0).collect()
    }

    /// A group of these users has ended. Writes that are to be tried `again` go first.
    pub fn end(&mut self, users: &BTreeSet<String>, again: Vec<Queued<T>>) {
        users.iter().for_each(|user| _ = self.busy.remove(user));
        self.waiting.splice(..0, again);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_go_together_and_a_write_waits_only_for_its_own_users() {
        let names = |users: &str| BTreeSet::from_iter(users.split(' ').map(String::from));
        let mut queue = Queue::default();
        let mut begin = |ended: &str, writes: &[(u8, &str, Option<usize>)]| {
            queue.end(&names(ended), Vec::new());
            for &(write, users, home) in writes {
                queue.push(Queued {
                    write,
                    users: names(users),
                    bytes: 1,
                    company: home.map(|home| (home, Space::Free)),
                });
            }
            Vec::from_iter(
                queue
                    .begin()
                    .iter()
                    .map(|group| Vec::from_iter(group.iter().map(|one| one.write))),
            )
        };
        let (first, second) = (Some(0), Some(1));
        assert_eq!(
            begin(
                "",
                &[
                    (1, "a", first),
                    (2, "x", second),
                    (3, "b", first),
                    (4, "a", first)
                ]
            ),
            [vec![1, 3, 4], vec![2]]
        );
        assert_eq!(
            begin("x", &[(5, "a", first), (6, "c", first), (7, "x", second)]),
            [[6], [7]]
        );
        assert!(begin("x", &[(8, "a x", None), (9, "x", second)]).is_empty());
        assert_eq!(begin("a b", &[]), [[5]]);
        assert_eq!(begin("a", &[]), [[8]]);
        assert_eq!(begin("a x", &[]), [[9]]);
    }
}
