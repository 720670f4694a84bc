//! A topology file with more users, and all that its author wrote still in place.

use std::net::IpAddr;

use dmuss_input::Topology;
use dmuss_scheme::extend;
use toml_edit::{Array, DocumentMut, Item, TableLike, Value, value};

use crate::design::{check_names, costs};
use crate::{Error, words};

/// The port of a new node on a host of its own.
const USUAL_PORT: u16 = 7401;

/// The answer of [`extend_toml`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extension {
    /// The whole new file.
    pub text: String,
    /// What its author should know, a sentence each.
    pub notes: Vec<String>,
}

/// Adds users of these `names` to the topology in `text`, and nodes if they do not fit otherwise.
/// No present access set or comment changes, and lines end in a line feed. `origin` names the file in messages.
pub fn extend_toml(text: &str, origin: &str, names: &[String]) -> Result<Extension, Error> {
    let topology = Topology::parse(text, origin)?;
    let present = topology.access()?;
    check_names(present.users(), names)?;
    let planner = extend(&present, &topology.policy, names)?;
    let access = planner.access();

    let mut document = editable(text, origin)?;
    let mut addresses = Addresses::new(&topology);
    let added: Vec<usize> = (present.nodes().len()..access.nodes().len()).collect();
    for &node in &added {
        let name = &access.nodes()[node];
        table(&mut document, "nodes").insert(name, value(addresses.next(name)));
        if let Some(site) = access.site_of(node) {
            let site = table(&mut document, "sites").get_mut(&access.sites()[site].0);
            append(
                site.and_then(Item::as_value_mut)
                    .expect("the site was read from here"),
                name,
            );
        }
    }
    for (user, name) in (present.users().len()..).zip(names) {
        let set = access.set(user).iter().map(|&node| &access.nodes()[node]);
        table(&mut document, "users").insert(name, value(Array::from_iter(set)));
    }
    let text = document.to_string();
    Topology::parse(&text, "the extended topology")?;

    let mut notes = vec![format!(
        "When every user stores the same size S, {}",
        costs(&planner)?.join(" ")
    )];
    if !added.is_empty() {
        notes.push(format!(
            "No access sets were found on the present nodes alone. Check the addresses of what was added: {}.",
            words::listed(access.nodes(), &added)
        ));
    }
    Ok(Extension { text, notes })
}

/// As when a topology is read, an unusual space that TOML would refuse counts as a plain one.
fn editable(text: &str, origin: &str) -> Result<DocumentMut, Error> {
    let text = dmuss_input::text::decode(text.as_bytes(), origin)?;
    let plain = || text.replace(|c: char| !c.is_ascii() && c.is_whitespace(), " ");
    let document = text.parse::<DocumentMut>().or_else(|_| plain().parse());
    document.map_err(|error| Error::BadInput {
        cause: format!("{origin} cannot be edited: {}", error.message()),
    })
}

fn table<'a>(document: &'a mut DocumentMut, key: &str) -> &'a mut dyn TableLike {
    let table = document.get_mut(key).and_then(Item::as_table_like_mut);
    table.expect("the topology was read from this table")
}

/// Adds `name` to a list, or to a lone name that stands for one, in the manner of the last item.
fn append(list: &mut Value, name: &str) {
    let Value::Array(items) = list else {
        let decor = list.decor().clone();
        *list = Array::from_iter([list.clone().decorated("", ""), name.into()]).into();
        return *list.decor_mut() = decor;
    };
    let last = items
        .iter_mut()
        .last()
        .expect("no site is empty")
        .decor_mut();
    let text = |raw: Option<&toml_edit::RawString>| {
        raw.and_then(|raw| raw.as_str()).unwrap_or("").to_owned()
    };
    let (before, after) = (text(last.prefix()), text(last.suffix()));
    last.set_suffix("");
    // What follows the last item, such as a comment on it, stays on that item's line.
    let tail = after + items.trailing().as_str().unwrap_or("");
    let (prefix, trailing) = match (tail.rsplit_once('\n'), before.rsplit_once('\n')) {
        (Some((comment, end)), line) => {
            let indent = line.map_or("    ", |(_, indent)| indent);
            (format!("{comment}\n{indent}"), format!("\n{end}"))
        }
        (None, _) => (" ".to_owned(), tail),
    };
    items.push_formatted(Value::from(name).decorated(prefix, ""));
    items.set_trailing(trailing);
}

/// Addresses for new nodes: the next ports if all nodes are on loopback, and else placeholders.
struct Addresses<'a> {
    loopback: Option<&'a str>,
    last_port: u16,
}

impl<'a> Addresses<'a> {
    fn new(topology: &'a Topology) -> Self {
        let nodes = || topology.nodes.iter().map(|(_, address)| address);
        let host = |address: &'a String| address.rsplit_once(':').map(|(host, _)| host);
        let is_loopback = |host: &str| {
            let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host == "localhost" || ip.is_ok_and(|ip| ip.is_loopback())
        };
        let is_local = nodes().all(|address| host(address).is_some_and(is_loopback));
        let daemons = nodes().chain(&topology.masters);
        let ports = daemons.filter_map(|address| address.rsplit_once(':')?.1.parse().ok());
        Self {
            loopback: nodes().next_back().and_then(host).filter(|_| is_local),
            last_port: ports.max().unwrap_or(0),
        }
    }

    fn next(&mut self, node: &str) -> String {
        // Port 0 asks for any free one.
        let port = self.last_port.checked_add(u16::from(self.last_port > 0));
        match self.loopback.zip(port) {
            Some((host, port)) => {
                self.last_port = port;
                format!("{host}:{port}")
            }
            None => format!("{node}.example:{USUAL_PORT}"),
        }
    }
}
