//! What each observer learns from the columns it sees.

use crate::generator::Generator;
use crate::matrix::Matrix;
use crate::observer::{Observer, View};
use crate::{Access, Code, Exposure, Privacy};

/// The exposures to each of `views`, found lazily so that the check can stop at the first.
pub(super) fn exposures<'a>(
    code: &'a Code,
    generator: &'a Generator,
    access: &'a Access,
    privacy: Privacy,
    views: Vec<View>,
) -> impl Iterator<Item = Exposure> + 'a {
    let (_, positions) = code.nodes();
    let owners: Vec<usize> = code
        .parts()
        .iter()
        .flat_map(|part| std::iter::repeat_n(part.user(), part.rate()))
        .collect();
    views
        .into_iter()
        .flat_map(move |View { observer, visible }| {
            let revealed = generator.revealed(
                (0..positions.len()).filter(|&column| visible.contains(positions[column])),
            );
            let leaks = match privacy {
                _ if revealed.height() == 0 => Vec::new(),
                Privacy::Perfect => Vec::from_iter(joint_leak(&revealed, &owners, &observer)),
                Privacy::Pairwise | Privacy::Cipher => single_leaks(&revealed, &owners, &observer),
            };
            leaks.into_iter().map(move |(users, symbols)| Exposure {
                observer: observer.describe(access),
                users: users
                    .into_iter()
                    .map(|user| access.user_name(user))
                    .collect(),
                symbols,
            })
        })
}

/// What the revealed forms say about all protected users together, to an observer who knows its
/// own messages. `owners` gives the user of each message symbol.
fn joint_leak(
    revealed: &Matrix,
    owners: &[usize],
    observer: &Observer,
) -> Option<(Vec<usize>, usize)> {
    let mut protected = revealed.support();
    protected.retain(|&symbol| !observer.users().contains(&owners[symbol]));
    let mut users: Vec<usize> = protected.iter().map(|&symbol| owners[symbol]).collect();
    users.dedup();
    (!users.is_empty()).then(|| (users, revealed.select_columns(&protected).rank()))
}

/// For each protected user, the revealed forms that involve nobody else's message.
fn single_leaks(
    revealed: &Matrix,
    owners: &[usize],
    observer: &Observer,
) -> Vec<(Vec<usize>, usize)> {
    // The basis is in reduced echelon form, so such a form combines only rows that lead in that
    // user's symbols.
    let leader = |row: &[u8]| {
        row.iter()
            .position(|&entry| entry != 0)
            .map(|symbol| owners[symbol])
    };
    let rows: Vec<&[u8]> = revealed.rows().collect();
    rows.chunk_by(|a, b| leader(a) == leader(b))
        .filter_map(|group| {
            let user = leader(group[0]).filter(|user| !observer.users().contains(user))?;
            let mut forms: Matrix = Matrix::from_rows(owners.len(), group.iter().copied());
            let masked = forms
                .reduce((0..owners.len()).filter(|&symbol| owners[symbol] != user))
                .len();
            (masked < group.len()).then(|| (vec![user], group.len() - masked))
        })
        .collect()
}
