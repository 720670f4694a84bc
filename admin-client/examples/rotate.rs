//! Stores standard input unless someone else changed the secret first:
//! `cargo run -p dmuss-admin-client --example rotate -- FOLDER USER NAME VERSION`.

use dmuss_admin_client::{Client, ErrorKind};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, folder, user, name, version] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err(
            "give an admin's identity folder, a user, a name and the expected version".into(),
        );
    };
    let admin = Client::open(folder)?;
    match admin
        .put_stream(user, name, Some(version.parse()?), std::io::stdin())
        .await
    {
        Ok(receipt) => println!("stored version {}", receipt.version),
        Err(error) if error.kind() == ErrorKind::Conflict => println!("left alone: {error}"),
        Err(error) => return Err(error.into()),
    }
    Ok(())
}
