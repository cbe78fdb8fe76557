use std::time::Duration;

use cistern_client::wire::Security;
use cistern_client::{Client, Config, Error};
use cistern_harness::{Certificate, Server, free_address, tool};

use crate::config;

#[tokio::test]
async fn a_password_and_tls_work_as_memcached_has_them() {
    let (address, folder) = (free_address(), tempfile::tempdir().unwrap());
    let (certificate, stranger) = (Certificate::new(address.ip()), Certificate::new(address.ip()));
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name)
    };
    let arguments = [
        "--user=root".to_owned(),
        "--enable-ssl".to_owned(),
        format!("--listen={address}"),
        format!("--auth-file={}", file("users", "cistern:secret\n").display()),
        format!("--extended=ssl_chain_cert={},ssl_key={}", certificate.file, certificate.key),
    ];
    let server = Server::start(address, tool("memcached"), arguments);
    let set = async |password, authority: &Certificate| {
        let security =
            Security { password_file: Some(file("password", password)), ca: Some(authority.file.clone().into()) };
        Client::new(Config { security, ..config(&server) }).unwrap().set("k", "v", Duration::ZERO).await
    };
    assert_eq!(set("secret\n", &certificate).await, Ok(()));
    assert_eq!(set("wrong", &certificate).await, Err(Error::Refused("CLIENT_ERROR authentication failure".into())));
    assert!(set("secret", &stranger).await.unwrap_err().to_string().contains("certificate"));
}
