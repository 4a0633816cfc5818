//! TLS and SASL in front of a broker that has neither. It admits `kim` with the password `sesame`.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::{digest, hmac, pbkdf2};

const HANDSHAKE: u8 = 17;
const VERSIONS: u8 = 18;
const AUTHENTICATE: u8 = 36;
const AUTHENTICATION_FAILED: u8 = 58;

#[derive(Default)]
struct Login {
    /// SCRAM's messages so far.
    told: String,
    is_done: bool,
}

pub(super) fn open(gate: TcpListener, tls: Arc<rustls::ServerConfig>, broker: SocketAddr) {
    std::thread::spawn(move || {
        for (client, broker) in
            gate.incoming().flatten().map_while(|client| Some((client, TcpStream::connect(broker).ok()?)))
        {
            let client = rustls::StreamOwned::new(rustls::ServerConnection::new(tls.clone()).unwrap(), client);
            std::thread::spawn(move || converse(client, broker));
        }
    });
}

fn read(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut frame).map(|()| frame)
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn converse(mut client: impl Read + Write, mut broker: TcpStream) -> io::Result<()> {
    let mut login = Login::default();
    loop {
        let request = read(&mut client)?;
        let (correlation, body) = (&request[4..8], &request[10 + usize::from(request[9])..]);
        let answer = match request[1] {
            HANDSHAKE => [correlation, &[0, 0, 0, 0, 0, 1], body].concat(),
            AUTHENTICATE => {
                let reply = login.hear(str::from_utf8(&body[4..]).unwrap());
                let code = if reply.is_some() { 0 } else { AUTHENTICATION_FAILED };
                [correlation, &[0, code, 0xff, 0xff], &sized(reply.unwrap_or_default().as_bytes()), &[0; 8]].concat()
            }
            kind if kind == VERSIONS || login.is_done => {
                broker.write_all(&sized(&request)).and_then(|()| read(&mut broker))?
            }
            _ => return Ok(()),
        };
        client.write_all(&sized(&answer))?;
    }
}

impl Login {
    /// By RFC 4616, or by RFC 5802 with SHA-512.
    fn hear(&mut self, message: &str) -> Option<String> {
        if let Some(nonce) = message.strip_prefix("n,,n=kim,r=") {
            let challenge = format!("r={nonce}gate,s={},i=4096", STANDARD.encode("salt"));
            self.told = format!("n=kim,r={nonce},{challenge}");
            return Some(challenge);
        }
        let Some((rest, proof)) = message.split_once(",p=") else {
            self.is_done = message == "\0kim\0sesame";
            return self.is_done.then(String::new);
        };
        let (mut salted, told) = ([0; 64], format!("{},{rest}", self.told));
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, 4096.try_into().unwrap(), b"salt", b"sesame", &mut salted);
        let sign = |key: &[u8], text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA512, key), text.as_bytes()).as_ref().to_vec()
        };
        let key = sign(&salted, "Client Key");
        let signature = sign(digest::digest(&digest::SHA512, &key).as_ref(), &told);
        self.is_done = STANDARD.decode(proof).ok()?.into_iter().eq(key.iter().zip(signature).map(|(a, b)| a ^ b));
        self.is_done.then(|| format!("v={}", STANDARD.encode(sign(&sign(&salted, "Server Key"), &told))))
    }
}
