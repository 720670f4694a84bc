//! Which further nodes would make undetermined bytes determined. No I/O.

use crate::words::listed;
use dmuss_proto::format::layout::Layout;
use std::{collections::BTreeSet, fmt};

/// A place where a user's part of a stripe is to be decoded.
#[derive(Clone, PartialEq)]
pub struct Gap {
    pub stripe: usize,
    pub part: usize,
    /// For each column, whether it can be read there.
    pub sound: Vec<bool>,
}

/// The nodes whose sound shares would help. They are absent, or damaged where it matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Help {
    /// Each is enough by itself.
    AnyOf(Vec<String>),
    /// These are enough together, and none of them can be left out.
    AllOf {
        nodes: Vec<String>,
        /// The user's other nodes that are lacking, which may do in place of some.
        others: Vec<String>,
    },
    /// No share of the placement is at hand, so its code is unknown. These are the user's nodes
    /// that may have one.
    SomeOf(Vec<String>),
}

impl Help {
    pub(crate) fn for_gaps(layout: &Layout, gaps: &[Gap]) -> Self {
        let code = |gap: &Gap| &layout.stripes[gap.stripe].code;
        let closes = |gap: &Gap, nodes: &[usize]| {
            let columns = code(gap).columns().iter().zip(&gap.sound);
            let sound = columns.map(|(node, &sound)| sound || nodes.contains(node));
            let sound: Vec<_> = sound.collect();
            code(gap).decoder(gap.part, &sound).is_some()
        };
        let suffice = |nodes: &[usize]| gaps.iter().all(|gap| closes(gap, nodes));
        let (mut lacking, mut own) = (BTreeSet::new(), BTreeSet::new());
        for gap in gaps {
            let (columns, part) = (code(gap).columns(), &code(gap).parts()[gap.part]);
            let unsound = (0..columns.len()).filter(|&column| !gap.sound[column]);
            lacking.extend(unsound.map(|column| columns[column]));
            own.extend(part.columns().iter().map(|&column| columns[column]));
        }
        let names = |nodes: &[usize]| nodes.iter().map(|&n| layout.nodes[n].clone()).collect();

        let mut nodes: Vec<_> = lacking.iter().copied().collect();
        nodes.retain(|&node| suffice(&[node]));
        if !nodes.is_empty() {
            return Self::AnyOf(names(&nodes));
        }
        // The user's own nodes are always enough, so the answer is sought among those.
        let lacking: Vec<_> = lacking.intersection(&own).copied().collect();
        let (mut nodes, mut others) = (lacking.clone(), Vec::new());
        for &spared in lacking.iter().rev() {
            let mut fewer = nodes.clone();
            fewer.retain(|&node| node != spared);
            if suffice(&fewer) {
                nodes = fewer;
                others.insert(0, spared);
            }
        }
        Self::AllOf {
            nodes: names(&nodes),
            others: names(&others),
        }
    }
}

impl fmt::Display for Help {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AnyOf(nodes) if nodes.len() == 1 => {
                write!(f, "a sound copy of node {} would help", nodes[0])
            }
            Self::AnyOf(nodes) => {
                let nodes = listed(nodes);
                write!(f, "a sound copy of any one of the nodes {nodes} would help")
            }
            Self::AllOf { nodes, others } => {
                let nodes = listed(nodes);
                write!(f, "sound copies of the nodes {nodes} together would help")?;
                if !others.is_empty() {
                    write!(f, ", and {} may do in place of some", listed(others))?;
                }
                Ok(())
            }
            Self::SomeOf(nodes) if nodes.is_empty() => {
                f.write_str("copies of the user's nodes from the time of the commit would help")
            }
            Self::SomeOf(nodes) => write!(
                f,
                "copies of the nodes {} from the time of the commit would help",
                listed(nodes)
            ),
        }
    }
}
