//! The placements that some changes go into.

use crate::model::compaction::Coding;
use crate::model::grouping::{self, Value};
use crate::model::rules::Rules;
use crate::place::{Order, PlaceError, Placer, Placing, Slots, Staged, Values};
use bytes::Bytes;
use dmuss_proto::format::index::Entry;
use std::collections::BTreeMap;

/// One of them.
pub struct Part {
    /// Positions in the planner, in rising order.
    pub users: Vec<usize>,
    /// For each of those, the places of its changes in the list.
    pub changes: Vec<Vec<usize>>,
    pub coding: Coding,
}

impl Part {
    /// `values` has one for each change, and `owners` its user. It may take planning.
    pub fn all(owners: &[usize], values: &[Value], rules: &Rules, most_bytes: u64) -> Vec<Self> {
        let part = |group: grouping::Group| {
            let mut by_user = BTreeMap::<_, Vec<_>>::new();
            group
                .members
                .into_iter()
                .for_each(|at| by_user.entry(owners[at]).or_default().push(at));
            let (users, changes) = by_user.into_iter().unzip();
            Self {
                users,
                changes,
                coding: group.coding,
            }
        };
        grouping::arrange(values, rules, most_bytes)
            .into_iter()
            .map(part)
            .collect()
    }

    /// Takes each user's own out of what there is for every change.
    pub fn take<T>(&self, all: &mut [Option<T>]) -> Vec<Vec<T>> {
        let own = |changes: &Vec<usize>| {
            let mut own = Vec::with_capacity(changes.len());
            own.extend(changes.iter().filter_map(|&at| all[at].take()));
            own
        };
        self.changes.iter().map(own).collect()
    }

    /// Places values that are in memory. An empty one has no place among them.
    pub async fn place(
        self,
        placer: &Placer,
        order: Order<'_>,
        entries: Vec<Vec<Entry>>,
        values: Vec<Vec<Bytes>>,
    ) -> Result<Staged, PlaceError> {
        let mut placing = Placing::begin(
            placer,
            Order {
                users: &self.users,
                ..order
            },
        )
        .await?;
        let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
        let stripes = placing.plan(&slots, self.coding).await?;
        let mut values = Values(values.into_iter().map(Into::into).collect());
        placing.write_payloads(&stripes, slots, &mut values).await?;
        placing.finish(entries).await
    }
}
