//! `make demo`: plays the field loop against a fresh demo hub, then leaves that hub running.

use std::net::TcpListener;
use std::path::PathBuf;

use fieldpass_tests::database::Db;
use fieldpass_tests::processes::{HubProcess, binary, free_port};
use fieldpass_tests::story::{self, Audience};

const USUAL_PORT: u16 = 8470;

struct Terminal(u32);

impl Audience for Terminal {
    fn step(&mut self, title: &str) {
        self.0 += 1;
        println!("\n{}. {title}.", self.0);
    }

    fn saw(&mut self, fact: String) {
        println!("   {fact}");
    }
}

#[tokio::main]
async fn main() {
    let parent = PathBuf::from(std::env::args().nth(1).expect("usage: demo-story FOLDER [OPERATOR_APP]"));
    std::fs::create_dir_all(&parent).unwrap();
    // A folder of its own, since an earlier demo may still be running.
    let folder = tempfile::Builder::new().prefix("run-").tempdir_in(parent).unwrap().keep();
    let port = if TcpListener::bind(("127.0.0.1", USUAL_PORT)).is_ok() { USUAL_PORT } else { free_port() };
    let mut hub = HubProcess::new(&folder.join("hub"), &Db::Sqlite, port);
    hub.operator_app = std::env::args().nth(2).and_then(|built| std::fs::canonicalize(built).ok());
    hub.arguments.push("--sample".into());
    hub.resume().await;
    println!("The demo hub has started at {}.", hub.url);
    story::play(&mut hub, &folder.join("phone"), &mut Terminal(0)).await;

    let own = folder.join("your-phone");
    println!("\nThe hub is still running. Open {}/console as the IT Owner or a Plant Head.", hub.url);
    println!("Its Records have two weeks of readings. Find the mistyped one on the chart, and send it back.");
    if hub.operator_app.is_some() {
        println!(
            "\nTo be the operator in a browser, choose \"Enrol a phone\" there and open its link in a private window."
        );
        println!(
            "Sign in as Operator 1, go offline, fill in a form, report the phone lost, and go online again."
        );
    }
    println!("\nTo be the operator in another terminal (this link lasts 15 minutes):\n");
    println!("  export FIELDPASS_AGENT_DIR={} FIELDPASS_AGENT_KEY_FILE={}.key", own.display(), own.display());
    println!("  export PATH={}:$PATH", binary("fieldpass-agent").parent().unwrap().display());
    println!("  fieldpass-agent enroll '{}'", hub.link().await);
    println!("  fieldpass-agent login --hint op2.north@example.com");
    println!("  echo '{{\"pressure_kpa\": 101.3}}' | fieldpass-agent capture reading");
    println!("  fieldpass-agent sync");
    println!(
        "\nThe apps' credentials are in {}. Press Ctrl-C to stop.",
        hub.data.join("demo.json").display()
    );

    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()).unwrap();
    tokio::select! {
        _ = hub.child.as_mut().unwrap().wait() => return,
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
    hub.stop().await;
}
