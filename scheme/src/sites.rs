//! Groups of nodes that fail, or are broken into, together.

use std::collections::HashSet;
use std::ops::Range;

use crate::{Access, AccessError, Policy, Privacy};

/// A topology's sites, and those of other topologies that only observe.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sites {
    own: Vec<(String, Vec<usize>)>,
    /// For each node, if there are sites.
    site_of: Vec<Option<usize>>,
    /// These are numbered after `own`.
    foreign: Vec<(String, Vec<usize>)>,
    /// For each other topology, its part of `foreign` and how many of those collude.
    foreign_groups: Vec<(Range<usize>, usize)>,
}

impl Access {
    /// Groups nodes into sites, to which [`Policy::colluding_sites`] and [`Policy::down_sites`]
    /// refer. Takes each site's name with the numbers of its nodes, and replaces any sites that
    /// were given in this way before. A node may be in no site.
    pub fn with_sites(mut self, sites: Vec<(String, Vec<usize>)>) -> Result<Self, AccessError> {
        (self.sites.own, self.sites.site_of) = self.partition(sites)?;
        Ok(self)
    }

    /// Makes any `colluding_sites` of another topology's `sites` an observer too, whatever the
    /// policy says, for a change of sites in flight. They are not taken to go down.
    pub fn with_observing_sites(
        mut self,
        sites: Vec<(String, Vec<usize>)>,
        colluding_sites: usize,
    ) -> Result<Self, AccessError> {
        let (sites, _) = self.partition(sites)?;
        let start = self.sites.foreign.len();
        (self.sites.foreign_groups).push((start..start + sites.len(), colluding_sites));
        self.sites.foreign.extend(sites);
        Ok(self)
    }

    /// Each site's name, and its nodes in increasing order.
    pub fn sites(&self) -> &[(String, Vec<usize>)] {
        &self.sites.own
    }

    /// The position in [`Access::sites`] of the site that `node` is in.
    pub fn site_of(&self, node: usize) -> Option<usize> {
        self.sites.site_of.get(node).copied().flatten()
    }

    /// Any site that an [`Observer`](crate::Observer) can name.
    pub(crate) fn site(&self, site: usize) -> Option<&(String, Vec<usize>)> {
        let Sites { own, foreign, .. } = &self.sites;
        own.get(site).or_else(|| foreign.get(site - own.len()))
    }

    pub(crate) fn site_name(&self, site: usize) -> String {
        self.site(site)
            .map_or_else(|| format!("#{site}"), |site| site.0.clone())
    }

    pub(crate) fn site_nodes(&self, site: usize) -> &[usize] {
        self.site(site).map_or(&[], |site| &site.1)
    }

    /// Each run of sites among which some collude, and how many do.
    pub(crate) fn colluding_sites(
        &self,
        policy: &Policy,
    ) -> impl Iterator<Item = (Range<usize>, usize)> {
        let (own, observes) = (self.sites.own.len(), policy.privacy != Privacy::Cipher);
        let foreign = (self.sites.foreign_groups.iter())
            .map(move |(sites, size)| (own + sites.start..own + sites.end, *size));
        std::iter::once((0..own, policy.colluding_sites))
            .chain(foreign)
            .map(|(sites, size)| (sites.clone(), size.min(sites.len())))
            .filter(move |&(_, size)| observes && size > 0)
    }

    /// Whether `policy` lets a site go down.
    pub(crate) fn has_failing_sites(&self, policy: &Policy) -> bool {
        policy.down_sites > 0 && !self.sites.own.is_empty()
    }

    /// Puts `node`, which is the newest, into `site`.
    pub(crate) fn extend_site(&mut self, site: usize, node: usize) {
        self.sites.own[site].1.push(node);
        self.sites.site_of.resize(node, None);
        self.sites.site_of.push(Some(site));
    }

    #[allow(clippy::type_complexity, reason = "the two fields that it fills")]
    fn partition(
        &self,
        mut sites: Vec<(String, Vec<usize>)>,
    ) -> Result<(Vec<(String, Vec<usize>)>, Vec<Option<usize>>), AccessError> {
        let node_count = self.nodes().len();
        let mut site_of = vec![None; if sites.is_empty() { 0 } else { node_count }];
        let mut names = HashSet::new();
        for (site, (name, nodes)) in sites.iter_mut().enumerate() {
            if !names.insert(name.clone()) {
                return Err(AccessError::DuplicateSite { name: name.clone() });
            }
            crate::access::sort_nodes(name, nodes, node_count)?;
            for &node in &*nodes {
                if site_of[node].replace(site).is_some() {
                    let node = self.node_name(node);
                    return Err(AccessError::NodeInTwoSites { node });
                }
            }
        }
        Ok((sites, site_of))
    }
}
