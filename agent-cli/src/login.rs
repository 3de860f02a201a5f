//! The `login` command: signs in through a browser that redirects to a loopback port (RFC 8252 section 7.3).

use std::time::Duration;

use fieldpass_agent_core::{Agent, Error, Result, SignedIn};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use url::Url;

use crate::output::{self, Output};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(30 * 60);

struct Loopback {
    listener: TcpListener,
    origin: String,
}

async fn listen() -> Result<Loopback> {
    let failed = |cause| Error::Failed(format!("There is no port to listen on for the browser: {cause}."));
    let listener = TcpListener::bind("127.0.0.1:0").await.map_err(failed)?;
    let origin = format!("http://{}", listener.local_addr().map_err(failed)?);
    Ok(Loopback { listener, origin })
}

pub async fn begin(agent: &Agent, hint: Option<&str>, output: Output) -> Result<()> {
    // The listener is closed at once. It only finds a port that nothing else is listening on.
    let origin = listen().await?.origin;
    let url = agent.begin_login(&format!("{origin}/callback"), hint)?;
    output.show(&json!({ "url": url }), || {
        format!("Open this address and sign in:\n\n  {url}\n\nThe last page will fail to load. Copy its address, and run: login --finish 'ADDRESS'")
    })
}

pub async fn finish(agent: &Agent, redirected_to: &str, output: Output) -> Result<()> {
    show_signed_in(agent, &agent.finish_login(redirected_to).await?, output)
}

pub async fn through_browser(agent: &Agent, hint: Option<&str>, output: Output) -> Result<()> {
    let Loopback { listener, origin } = listen().await?;
    let url = agent.begin_login(&format!("{origin}/callback"), hint)?;
    let state = parameter(&url, "state");
    output::note(format_args!("Sign in with your browser. If none opens, go to:\n\n  {url}\n"));
    // If no browser opens, the address above still works.
    std::thread::spawn(move || webbrowser::open(url.as_str()));

    // Browsers open spare connections and leave them silent, so each is read on its own.
    let (arrived, mut arrivals) = mpsc::channel(8);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(read_request(stream, origin.clone(), arrived.clone()));
        }
    });
    let wait = async {
        while let Some((stream, url)) = arrivals.recv().await {
            if parameter(&url, "state") != state {
                answer(stream, "404 Not Found", "This is not the sign-in that the device is waiting for.")
                    .await;
                continue;
            }
            let result = agent.finish_login(url.as_str()).await;
            let message = result.as_ref().map_or_else(ToString::to_string, |operator| {
                format!("Signed in as {}. You can close this tab.", operator.email)
            });
            answer(stream, "200 OK", &message).await;
            return result;
        }
        Err(Error::Failed("The port for the browser closed.".into()))
    };
    let signed_in = tokio::time::timeout(LOGIN_TIMEOUT, wait)
        .await
        .map_err(|_| Error::Failed("Nobody signed in within 30 minutes.".into()))?;
    show_signed_in(agent, &signed_in?, output)
}

fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

async fn read_request(
    mut stream: TcpStream,
    origin: String,
    arrived: mpsc::Sender<(TcpStream, Url)>,
) -> Option<()> {
    let mut lines = BufReader::new((&mut stream).take(64 * 1024)).lines();
    let request = lines.next_line().await.ok()??;
    // Closing with headers unread would reset the connection before the browser shows the answer.
    while !lines.next_line().await.ok()??.is_empty() {}
    let target = request.strip_prefix("GET /")?.split(' ').next()?;
    arrived.send((stream, Url::parse(&format!("{origin}/{target}")).ok()?)).await.ok()
}

async fn answer(mut stream: TcpStream, status: &str, message: &str) {
    let headers = "content-type: text/plain; charset=utf-8\r\nx-content-type-options: nosniff\r\ncache-control: no-store\r\nconnection: close";
    // The sign-in stands whether or not the browser is still there.
    let _ = stream
        .write_all(
            format!("HTTP/1.1 {status}\r\n{headers}\r\ncontent-length: {}\r\n\r\n{message}", message.len())
                .as_bytes(),
        )
        .await;
}

fn show_signed_in(agent: &Agent, operator: &SignedIn, output: Output) -> Result<()> {
    let state = agent.as_operator(&operator.email).state()?;
    let next = if operator.must_set_pin { " This app needs a PIN: run set-pin." } else { "" };
    output.show(&json!({ "state": state, "operator": operator.email }), || {
        format!("Signed in as {}.{next}", operator.email)
    })
}
