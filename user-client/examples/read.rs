//! Streams a secret to standard output: `cargo run -p dmuss-user-client --example read -- FOLDER NAME`.

use std::io::Write;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, folder, name] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give a user's identity folder and a secret's name".into());
    };
    let client = dmuss_user_client::Client::open(folder)?;
    let mut download = client.download(name, None).await?;
    while let Some(chunk) = download.next_chunk().await? {
        std::io::stdout().write_all(&chunk)?;
    }
    Ok(std::io::stdout().flush()?)
}
