//! A load balancer on loopback that gives each connection to the next node that takes it.

use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};

pub struct Balancer {
    listener: TcpListener,
    pub url: String,
}

impl Balancer {
    pub async fn bind() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { url: format!("http://{}", listener.local_addr().unwrap()), listener }
    }

    pub fn spread_over(self, nodes: Vec<String>) {
        let nodes = Arc::new(nodes);
        tokio::spawn(async move {
            for turn in 0.. {
                let ((mut client, _), nodes) = (self.listener.accept().await.unwrap(), nodes.clone());
                tokio::spawn(async move {
                    for node in nodes.iter().cycle().skip(turn % nodes.len()).take(nodes.len()) {
                        if let Ok(mut node) = TcpStream::connect(node).await {
                            return drop(tokio::io::copy_bidirectional(&mut client, &mut node).await);
                        }
                    }
                });
            }
        });
    }
}
