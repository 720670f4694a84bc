//! Cuts a matrix into tiles that fit the registers, leaving out what zeros and ones make needless.

/// Four rows of sums, two vectors wide, leave just enough of x86's 16 registers for the operands.
pub(super) const TILE_ROWS: usize = 4;

/// Rows of equal alignment compete for one cache set, which commonly holds eight lines.
pub(super) const TILE_COLUMNS: usize = 8;

/// A few rows and columns of the matrix, which a kernel computes in one pass over the data.
#[derive(Clone, Debug, Default)]
pub(super) struct Tile {
    rows: [usize; TILE_ROWS],
    row_count: usize,
    terms: [Term; TILE_COLUMNS],
    term_count: usize,
    /// Whether an earlier tile has left partial sums in the outputs.
    pub(super) accumulates: bool,
}

/// One input's part in a tile.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Term {
    pub(super) column: usize,
    /// One for each of the tile's rows.
    pub(super) coefficients: [u8; TILE_ROWS],
}

impl Tile {
    /// The outputs that the tile writes: at least one, and none twice.
    pub(super) fn rows(&self) -> &[usize] {
        &self.rows[..self.row_count]
    }

    /// The inputs that the tile reads; none if its row is all zeros.
    pub(super) fn terms(&self) -> &[Term] {
        &self.terms[..self.term_count]
    }
}

/// Tiles that compute the whole product when run in order.
pub(super) fn tiles(rows: usize, columns: usize, coefficients: &[u8]) -> Vec<Tile> {
    let row = |index: usize| &coefficients[index * columns..][..columns];
    // A row of zeros and ones needs no multiplication, as long as it has its tiles to itself.
    let (plain, mut general): (Vec<_>, Vec<_>) =
        (0..rows).partition(|&index| row(index).iter().all(|&coefficient| coefficient <= 1));
    // Rows with the same zeros become neighbours, so that their tiles can skip those columns.
    let support = |index: usize| row(index).iter().map(|&coefficient| coefficient != 0);
    general.sort_by(|&a, &b| support(a).cmp(support(b)));

    let mut tiles = Vec::new();
    for band in general.chunks(TILE_ROWS).chain(plain.chunks(1)) {
        let terms = (0..columns).map(|column| Term {
            column,
            coefficients: std::array::from_fn(|slot| {
                band.get(slot).map_or(0, |&index| row(index)[column])
            }),
        });
        push_band(band, terms, &mut tiles);
    }
    tiles
}

/// Adds the tiles of a few rows: always one, so that even a row of zeros is written.
fn push_band(band: &[usize], terms: impl Iterator<Item = Term>, tiles: &mut Vec<Tile>) {
    let mut tile = Tile {
        row_count: band.len(),
        ..Tile::default()
    };
    tile.rows[..band.len()].copy_from_slice(band);
    for term in terms.filter(|term| term.coefficients != [0; TILE_ROWS]) {
        if tile.term_count == TILE_COLUMNS {
            tiles.push(tile.clone());
            tile.term_count = 0;
            tile.accumulates = true;
        }
        tile.terms[tile.term_count] = term;
        tile.term_count += 1;
    }
    tiles.push(tile);
}
