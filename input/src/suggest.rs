//! "Did you mean" for mistyped words.

use crate::error::quoted;
use crate::limits::MAX_NAME_BYTES;

/// The candidate that `word` is most likely a slip for, if any is close. Case is ignored.
///
/// ```
/// let keys = ["down_nodes", "lost_nodes"];
/// assert_eq!(dmuss_input::suggest("down-node", keys).as_deref(), Some("down_nodes"));
/// assert_eq!(dmuss_input::suggest("colour", keys), None);
/// ```
pub fn suggest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    if word.len() > MAX_NAME_BYTES {
        return None;
    }
    let word = word.to_lowercase();
    let length = word.chars().count();
    let allowed = (length / 3).clamp(1, 4);
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let candidate_length = candidate.chars().count();
        let edits = (length.abs_diff(candidate_length) <= allowed)
            .then(|| strsim::osa_distance(&word, &candidate))
            .filter(|&edits| edits <= allowed);
        let abbreviated = length.min(candidate_length) >= 3
            && (candidate.starts_with(&word) || word.starts_with(&candidate));
        edits.or(abbreviated.then_some(allowed + 1))
    };
    candidates
        .into_iter()
        .filter_map(|candidate| Some((distance(candidate)?, candidate)))
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate.to_owned())
}

/// The remedy for an unknown word: a suggestion, or else the first few choices.
pub(crate) fn advice(word: &str, choices: &[&str]) -> String {
    const LISTED: usize = 12;
    if let Some(close) = suggest(word, choices.iter().copied()) {
        return format!("did you mean {}?", quoted(&close));
    }
    match choices.len() {
        0 => "remove it".to_owned(),
        1..=LISTED => format!("the choices are {}", choices.join(", ")),
        _ => format!("the choices are {}, ...", choices[..LISTED].join(", ")),
    }
}
