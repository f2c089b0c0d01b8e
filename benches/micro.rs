//! The decision, the limiter and the sink, without any transport:
//! `cargo bench --features bench --bench micro`.

use std::error::Error;
use std::time::Instant;

use criterion::{Criterion, Throughput};
use keyward::bench;
use tokio::runtime::Runtime;

/// The binary's own.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Ten for each key.
const ENTRIES: usize = 10_000;

fn main() -> Result<(), Box<dyn Error>> {
    let runtime = Runtime::new()?;
    let folder = tempfile::tempdir()?;
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    let decision = runtime.block_on(bench::decision(&folder.path().join("decision")))?;
    time(&mut criterion, &runtime, "decision", 1, decision);
    time(
        &mut criterion,
        &runtime,
        "limiter",
        1,
        runtime.block_on(bench::limiter())?,
    );
    time(&mut criterion, &runtime, "metrics", 1, bench::metrics());
    let sink = runtime.block_on(bench::sink(&folder.path().join("sink"), ENTRIES))?;
    time(&mut criterion, &runtime, "sink", ENTRIES, sink);
    criterion.final_summary();
    Ok(())
}

fn time(
    criterion: &mut Criterion,
    runtime: &Runtime,
    name: &str,
    items: usize,
    mut step: impl AsyncFnMut() -> bool,
) {
    // The step holds database connections, which need a runtime when they are dropped.
    let _inside = runtime.enter();
    let mut repeat = async |steps| {
        let began = Instant::now();
        for _ in 0..steps {
            assert!(step().await, "a step of {name} failed");
        }
        began.elapsed()
    };
    criterion
        .benchmark_group(name)
        .throughput(Throughput::Elements(items as u64))
        .bench_function("warm", |bencher| {
            bencher.iter_custom(|steps| runtime.block_on(repeat(steps)));
        });
    drop(step);
}
