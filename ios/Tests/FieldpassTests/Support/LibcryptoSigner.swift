import Foundation
import Libcrypto

@testable import Fieldpass

/// Real P-256 keys from OpenSSL 3, where a phone has its Secure Enclave. A handle is the key in DER.
final class LibcryptoSigner: Signer {
  let fault = Locked<(any Error)?>(nil)
  /// Every request to the hub is signed, so this also shows whether the agent is trying.
  let signatures = Locked(0)

  func makeKey() throws -> (handle: Data, publicKey: Data) {
    if let fault = fault.value { throw fault }
    let context = EVP_PKEY_CTX_new_from_name(nil, "EC", nil)
    var key: OpaquePointer?
    defer {
      EVP_PKEY_free(key)
      EVP_PKEY_CTX_free(context)
    }
    try check(EVP_PKEY_keygen_init(context))
    try check(EVP_PKEY_CTX_set_group_name(context, "P-256"))
    try check(EVP_PKEY_generate(context, &key))

    var point = [UInt8](repeating: 0, count: 65)
    try check(EVP_PKEY_get_octet_string_param(key, "encoded-pub-key", &point, 65, nil))
    var der = Data(count: Int(try check(i2d_PrivateKey(key, nil))))
    try der.withUnsafeMutableBytes { (bytes: UnsafeMutableRawBufferPointer) in
      var cursor = bytes.bindMemory(to: UInt8.self).baseAddress
      try check(i2d_PrivateKey(key, &cursor))
      return
    }
    return (der, Data(point))
  }

  func sign(_ message: Data, with handle: Data) throws -> Data {
    if let fault = fault.value { throw fault }
    let key = decode(Array(handle)) { d2i_AutoPrivateKey(nil, $0, $1) }
    let context = EVP_MD_CTX_new()
    defer {
      EVP_MD_CTX_free(context)
      EVP_PKEY_free(key)
    }
    var der = [UInt8](repeating: 0, count: 72)
    var length = der.count
    try check(EVP_DigestSignInit(context, nil, EVP_sha256(), nil, key))
    try check(EVP_DigestSign(context, &der, &length, Array(message), message.count))

    let signature = decode(Array(der.prefix(length))) { d2i_ECDSA_SIG(nil, $0, $1) }
    defer { ECDSA_SIG_free(signature) }
    signatures.update { $0 += 1 }
    return try padded(ECDSA_SIG_get0_r(signature)) + padded(ECDSA_SIG_get0_s(signature))
  }

  private func padded(_ number: OpaquePointer?) throws -> Data {
    var bytes = [UInt8](repeating: 0, count: 32)
    try check(BN_bn2binpad(number, &bytes, 32))
    return Data(bytes)
  }

  private func decode(
    _ der: [UInt8], with d2i: (UnsafeMutablePointer<UnsafePointer<UInt8>?>, Int) -> OpaquePointer?
  ) -> OpaquePointer? {
    der.withUnsafeBufferPointer { bytes in
      var cursor = bytes.baseAddress
      return d2i(&cursor, bytes.count)
    }
  }

  @discardableResult
  private func check(_ result: Int32, line: UInt = #line) throws -> Int32 {
    guard result > 0 else { throw Unmet("libcrypto failed at line \(line)") }
    return result
  }
}
