//! One HTTP/1 request and its response. Only GET and HEAD exist, so no body is ever read.

use std::borrow::Cow;
use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
/// How much of a refused request is read and dropped.
const MAX_DISCARDED_BYTES: u64 = 1 << 20;

/// The page may load only its own files, and may never turn text into markup.
const FIXED_HEADERS: &str = "\
    Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Cache-Control: no-store\r\n\
    Allow: GET, HEAD\r\n\
    Connection: close\r\n";

pub struct Request {
    /// Without the query.
    pub path: String,
    pub host: Option<String>,
    wants_body: bool,
}

#[derive(Clone, Copy)]
pub enum Code {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    WrongMethod,
    TooLarge,
    Unavailable,
}

pub struct Response {
    code: Code,
    media_type: &'static str,
    body: Cow<'static, str>,
}

impl Response {
    pub fn ok(media_type: &'static str, body: impl Into<Cow<'static, str>>) -> Self {
        Self { code: Code::Ok, media_type, body: body.into() }
    }

    pub fn text(code: Code, line: &str) -> Self {
        Self { code, media_type: "text/plain; charset=utf-8", body: format!("{line}\n").into() }
    }

    fn encode(&self, with_body: bool) -> String {
        let status = match self.code {
            Code::Ok => "200 OK",
            Code::BadRequest => "400 Bad Request",
            Code::Forbidden => "403 Forbidden",
            Code::NotFound => "404 Not Found",
            Code::WrongMethod => "405 Method Not Allowed",
            Code::TooLarge => "431 Request Header Fields Too Large",
            Code::Unavailable => "503 Service Unavailable",
        };
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {}\r\nContent-Length: {}\r\n{FIXED_HEADERS}\r\n{}",
            self.media_type,
            self.body.len(),
            if with_body { &self.body } else { "" }
        )
    }
}

pub async fn serve<Answer: Future<Output = Response>>(
    mut stream: TcpStream,
    answer: impl FnOnce(Request) -> Answer,
) -> io::Result<()> {
    let mut head = Vec::new();
    let response = loop {
        match parse(&head) {
            Ok(Some(request @ Request { wants_body, .. })) => {
                break answer(request).await.encode(wants_body);
            }
            Ok(None) => {
                let room = (MAX_REQUEST_BYTES - head.len()) as u64;
                if (&mut stream).take(room).read_buf(&mut head).await? == 0 {
                    return Ok(());
                }
            }
            Err(refusal) => break refusal.encode(true),
        }
    };
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with bytes unread resets the connection, and the client may lose the response.
    tokio::io::copy(&mut stream.take(MAX_DISCARDED_BYTES), &mut tokio::io::sink()).await.map(drop)
}

/// `None` if there is more to come.
fn parse(head: &[u8]) -> Result<Option<Request>, Response> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) if head.len() < MAX_REQUEST_BYTES => return Ok(None),
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            let limits =
                format!("send at most {MAX_REQUEST_BYTES} bytes and {MAX_HEADERS} headers");
            return Err(Response::text(Code::TooLarge, &limits));
        }
        Err(error) => {
            return Err(Response::text(Code::BadRequest, &format!("{error}; use HTTP/1")));
        }
    }
    let wants_body = match request.method {
        Some("GET") => true,
        Some("HEAD") => false,
        _ => return Err(Response::text(Code::WrongMethod, "this server is read-only; use GET")),
    };
    let host = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
    Ok(Some(Request {
        path: request.path.and_then(|path| path.split('?').next()).unwrap_or_default().into(),
        host: host.map(|header| String::from_utf8_lossy(header.value).into_owned()),
        wants_body,
    }))
}
