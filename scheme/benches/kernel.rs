//! The GF(256) product beside ISA-L's `ec_encode_data`, on one thread, as a Markdown table.
//!
//! ISA-L is loaded at run time, so that nothing else in the workspace needs it installed.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use dmuss_scheme::kernel::{self, Product};
use libloading::Library;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const KIB: usize = 1024;
const PAGE_BYTES: usize = 4096;

/// Outputs and inputs. The targets apply to these shapes.
const TARGET_SHAPES: [(usize, usize); 4] = [(4, 2), (8, 8), (16, 16), (64, 64)];
/// Shapes typical of encoding and decoding on small clusters.
const COMMON_SHAPES: [(usize, usize); 5] = [(1, 3), (1, 8), (2, 4), (3, 5), (6, 8)];
const TARGET_MEAN: f64 = 1.25;
const TARGET_LOWEST: f64 = 1.0;

const SAMPLE_COUNT: usize = 15;
/// Long enough for the clock, and short enough that most samples are not preempted.
const SAMPLE_TIME: Duration = Duration::from_millis(2);

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this program too, but without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let isal = match Isal::load() {
        Ok(isal) => isal,
        Err(error) => {
            eprintln!("cannot load ISA-L, the baseline: {error}");
            eprintln!("install it with `apt-get install libisal-dev` or `brew install isa-l`");
            return ExitCode::FAILURE;
        }
    };

    println!(
        "Kernel `{}`; GB/s of input, medians of {SAMPLE_COUNT} samples.\n",
        kernel::name()
    );
    println!(
        "| Outputs × inputs | Row | dmuss | ISA-L | Ratio | dmuss, page-aligned | ISA-L, page-aligned | Ratio |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    let mut ratios = Vec::new();
    for shape in TARGET_SHAPES {
        for row_bytes in [64 * KIB, 1024 * KIB] {
            ratios.push(report(&isal, shape, row_bytes));
        }
    }
    for shape in COMMON_SHAPES {
        report(&isal, shape, 64 * KIB);
    }

    println!(
        "\nTarget for the first {} lines: mean {TARGET_MEAN}×, lowest {TARGET_LOWEST}×.\n",
        ratios.len()
    );
    let mut all_met = true;
    for (index, layout) in ["As allocated", "Page-aligned"].into_iter().enumerate() {
        let ratios = ratios.iter().map(|pair| pair[index]);
        let mean = ratios
            .clone()
            .product::<f64>()
            .powf(1.0 / ratios.len() as f64);
        let lowest = ratios.fold(f64::INFINITY, f64::min);
        let met = mean >= TARGET_MEAN && lowest >= TARGET_LOWEST;
        let verdict = if met { "met" } else { "missed" };
        println!("- {layout}: geometric mean {mean:.2}×, lowest {lowest:.2}×: {verdict}");
        all_met &= met;
    }
    if all_met {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Prints one line of the table, and returns its ratios: as allocated, and page-aligned.
fn report(isal: &Isal, (rows, columns): (usize, usize), row_bytes: usize) -> [f64; 2] {
    print!("| {rows}×{columns} | {} KiB |", row_bytes / KIB);
    let ratios = [1, PAGE_BYTES].map(|alignment| {
        let [ours, theirs] = measure(isal, rows, columns, row_bytes, alignment)
            .map(|time| (columns * row_bytes) as f64 / time.as_secs_f64() / 1e9);
        print!(" {ours:.2} | {theirs:.2} | {:.2}× |", ours / theirs);
        ours / theirs
    });
    println!();
    ratios
}

/// The median times of our product and of ISA-L's, taking turns on the very same buffers.
fn measure(
    isal: &Isal,
    rows: usize,
    columns: usize,
    row_bytes: usize,
    alignment: usize,
) -> [Duration; 2] {
    let mut rng = StdRng::seed_from_u64(1);
    // No zeros or ones, for which only our side has shortcuts.
    let matrix: Vec<u8> = (0..rows * columns)
        .map(|_| rng.random_range(2..=255))
        .collect();
    let mut buffers = vec![vec![0; row_bytes + alignment - 1]; columns + rows];
    let mut outputs: Vec<&mut [u8]> = Vec::new();
    for buffer in &mut buffers {
        let start = buffer.as_ptr().align_offset(alignment);
        rng.fill(&mut buffer[..]);
        outputs.push(&mut buffer[start..][..row_bytes]);
    }
    let inputs: Vec<&[u8]> = outputs.drain(..columns).map(|input| &*input).collect();

    let product = Product::new(rows, columns, &matrix);
    let ours = |outputs: &mut [&mut [u8]]| product.apply(&inputs, outputs);
    ours(&mut outputs);
    let expected = outputs.concat();
    outputs.iter_mut().for_each(|output| output.fill(0));
    isal.time(&matrix, &inputs, &mut outputs, 1);
    assert!(
        outputs.concat() == expected,
        "{rows}×{columns}: ISA-L gives other bytes"
    );

    let once = time(1, || ours(&mut outputs));
    let repeats = SAMPLE_TIME.div_duration_f64(once).ceil() as u32;
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..SAMPLE_COUNT {
        samples[0].push(time(repeats, || ours(black_box(&mut outputs))));
        samples[1].push(isal.time(&matrix, &inputs, &mut outputs, repeats));
    }
    samples.map(|mut times| {
        times.sort();
        times[SAMPLE_COUNT / 2]
    })
}

/// The mean time of one call.
fn time(repeats: u32, mut work: impl FnMut()) -> Duration {
    let start = Instant::now();
    (0..repeats).for_each(|_| work());
    start.elapsed() / repeats
}

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
    /// Keeps the two functions mapped.
    _library: Library,
}

impl Isal {
    fn load() -> Result<Self, libloading::Error> {
        let file = if cfg!(target_os = "macos") {
            "libisal.2.dylib"
        } else {
            "libisal.so.2"
        };
        // SAFETY: loading ISA-L has no preconditions, and the types are those of `erasure_code.h`.
        unsafe {
            let library = Library::new(file)?;
            Ok(Self {
                init_tables: *library.get("ec_init_tables")?,
                encode_data: *library.get("ec_encode_data")?,
                _library: library,
            })
        }
    }

    /// The mean time of `ec_encode_data` alone, without preparing its tables and pointers.
    fn time(
        &self,
        matrix: &[u8],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        repeats: u32,
    ) -> Duration {
        let row_bytes = inputs[0].len();
        assert_eq!(matrix.len(), inputs.len() * outputs.len());
        assert!(inputs.iter().all(|input| input.len() == row_bytes));
        assert!(outputs.iter().all(|output| output.len() == row_bytes));
        let [length, columns, rows] = [row_bytes, inputs.len(), outputs.len()]
            .map(|size| c_int::try_from(size).expect("the shapes are small"));
        let sources: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
        let targets: Vec<_> = outputs
            .iter_mut()
            .map(|output| output.as_mut_ptr())
            .collect();
        let mut buffer = vec![0; 32 * matrix.len() + PAGE_BYTES];
        // Aligned, so that no table of the baseline's straddles two cache lines.
        let start = buffer.as_ptr().align_offset(PAGE_BYTES);
        let tables = buffer[start..].as_mut_ptr();
        // SAFETY: the tables have their 32 bytes per coefficient, and the sizes were checked above.
        unsafe {
            (self.init_tables)(columns, rows, matrix.as_ptr(), tables);
            time(repeats, || {
                (self.encode_data)(
                    length,
                    columns,
                    rows,
                    tables,
                    sources.as_ptr(),
                    targets.as_ptr(),
                )
            })
        }
    }
}
