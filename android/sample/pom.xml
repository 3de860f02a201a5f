<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent><groupId>fieldpass.jvm</groupId><artifactId>parent</artifactId><version>0</version></parent>
  <artifactId>sample</artifactId>

  <dependencies>
    <dependency>
      <groupId>fieldpass.jvm</groupId>
      <artifactId>library</artifactId>
      <version>0</version>
    </dependency>
  </dependencies>
</project>
