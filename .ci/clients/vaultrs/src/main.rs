//! Prints what vaultrs reads at `VAULT_ADDR` with `VAULT_TOKEN`, for `tests/deploy/clients.rs`.

use std::collections::BTreeMap;
use vaultrs::client::{VaultClient, VaultClientSettingsBuilder};
use vaultrs::{kv2, sys, token};

type Fields = BTreeMap<String, String>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[allow(deprecated, reason = "it must have a provider, but speaks no TLS here")]
    rustls::crypto::ring::default_provider()
        .install_default()
        .ok();
    let client = VaultClient::new(VaultClientSettingsBuilder::default().build()?)?;
    println!("{:?}", kv2::read::<Fields>(&client, "secret", "app").await?);
    println!(
        "{:?}",
        kv2::read_version::<Fields>(&client, "secret", "app/PW", 1).await?
    );
    println!("{:?}", kv2::list(&client, "secret", "app").await?);
    println!(
        "{}",
        kv2::read_metadata(&client, "secret", "app/PW")
            .await?
            .current_version
    );
    println!("{}", token::lookup_self(&client).await?.display_name);
    println!("{}", sys::health(&client).await?.sealed);
    println!(
        "{}",
        kv2::read::<Fields>(&client, "secret", "absent")
            .await
            .unwrap_err()
    );
    Ok(())
}
