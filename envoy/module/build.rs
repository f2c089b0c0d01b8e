fn main() {
    // Keyward's threads outlive any listener, so Envoy must not be able to unload their code.
    // Envoy's own functions are found when it loads the library.
    let flags = match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("macos") => "-Wl,-undefined,dynamic_lookup",
        _ => "-Wl,-z,nodelete",
    };
    println!("cargo::rustc-cdylib-link-arg={flags}");
    println!("cargo::rerun-if-changed=build.rs");
}
