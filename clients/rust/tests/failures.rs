//! How the client handles errors and broken replies. The tests of the examples cover good replies.

use std::io::{self, Write};
use std::net::{Shutdown, TcpListener};
use std::thread;

use gyre_client::{Client, Request};

/// A client of a server that answers once, with this status and body.
fn answering(status: u16, body: &'static str) -> Client {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let (mut socket, _) = listener.accept()?;
        socket.peek(&mut [0])?;
        write!(socket, "HTTP/1.1 {status} X\r\n\r\n{body}")?;
        socket.shutdown(Shutdown::Write)?;
        // To close with the request unread would reset the connection.
        io::copy(&mut socket, &mut io::sink())
    });
    Client::builder(&address).no_proxy().build().unwrap()
}

#[tokio::test]
async fn a_refusal_keeps_its_parts() {
    let client = answering(400, r#"{"error": {"message": "no", "code": "c", "param": "n"}}"#);
    let error = client.send(&Request::completion("a")).await.unwrap_err();
    assert_eq!((error.status(), error.code(), error.param()), (Some(400), Some("c"), Some("n")));
    assert!(error.to_string().ends_with("/v1/completions: 400 Bad Request: no"));
}

#[tokio::test]
async fn a_proxys_page_is_quoted_on_one_line() {
    let error = answering(502, "<p>\ndown").models().await.unwrap_err();
    assert!(error.to_string().ends_with("502 Bad Gateway: <p> down"));
}

#[tokio::test]
async fn a_stream_that_breaks_off_ends_with_one_error() {
    let client = answering(200, "data: {\"choices\": [{\"text\": \"b\"}]}\n\ndata: {\"cho");
    let mut stream = client.stream(&Request::completion("a")).await.unwrap();
    assert_eq!(stream.next().await.unwrap().unwrap().text(), "b");
    assert!(stream.next().await.unwrap_err().to_string().contains("not a whole stream"));
    assert_eq!(stream.next().await.unwrap(), None);
}

#[test]
fn the_key_is_never_printed() {
    let builder = Client::builder("127.0.0.1").api_key("sesame");
    let printed = format!("{builder:?}") + &format!("{:?}", builder.build().unwrap());
    assert!(printed.contains("http://127.0.0.1") && !printed.contains("sesame"));
}
